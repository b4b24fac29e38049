package manifests

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	corev1 "k8s.io/api/core/v1"
)

func object(apiVersion, kind, name string) string {
	return fmt.Sprintf("apiVersion: %s\nkind: %s\nmetadata:\n  name: %s\n", apiVersion, kind, name)
}

func wantNames(t *testing.T, source *corev1.ConfigMap, want ...string) {
	t.Helper()
	manifests, err := parse(source)
	var got []string
	for _, m := range manifests {
		got = append(got, m.GetName())
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestOrder(t *testing.T) {
	wantNames(t, &corev1.ConfigMap{Data: map[string]string{
		"b": "---\n# nothing\n---\n" + object("v1", "Secret", "second") + "---\n" + object("apiextensions.k8s.io/v1", "CustomResourceDefinition", "crd"),
		"a": object("example.com/v1", "Namespace", "first"),
		"c": `{"apiVersion": "v1", "kind": "List", "items": [{"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "namespace"}}]}`,
		"d": object("v1", "Secret", "third") + "---\n" + object("rbac.authorization.k8s.io/v1", "Role", "role"),
		"e": "",
	}}, "namespace", "crd", "role", "first", "second", "third")
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	plain := "---\n" + object("v1", "Secret", "a") + "--- # next\n" + object("v1", "Secret", "ü")
	windows := strings.ReplaceAll(plain, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{plain, windows, "\ufeff" + windows, utf16, strings.ReplaceAll(plain, "\n", "\r"), strings.TrimSpace(plain)} {
		wantNames(t, &corev1.ConfigMap{BinaryData: map[string][]byte{"file": []byte(file)}}, "a", "ü")
	}
}

func TestFaultsSayWhereAndWhat(t *testing.T) {
	good := object("v1", "Secret", "good") + "---\n"
	const asJSON = `{"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "a"}}` + "\n"
	var many strings.Builder
	for i := range maxObjects {
		many.WriteString(object("v1", "Secret", fmt.Sprint("s", i)) + "---\n")
	}
	aliasing := func(name string) string {
		return object("v1", "Secret", name) + "a: &a " + strings.Repeat("x", 100_000) + "\nb: [" + strings.Repeat("*a,", 20) + "]\n---\n"
	}
	for file, want := range map[string]string{
		aliasing("a") + aliasing("b"):  "document 3: the aliases in a ConfigMap",
		"a: [":                         `key "file", document 2: yaml:`,
		"Read me.":                     "document 2 is not a Kubernetes object",
		"kind: A\nkind: B":             `"kind" already set`,
		asJSON + asJSON:                "put a line of --- between objects",
		"# caf\xe9":                    "save the file as UTF-8",
		"apiVersion: v1":               "kind is missing",
		object("../v1", "Secret", "a"): "apiVersion must be",
		object("v1", "Secret", "1234"): "not a string",
		object("v1", "Secret", "a\n  namespace: 7"): "metadata.namespace is not a string",
		good:          `is also in key "file", document 1`,
		many.String(): "at most 500 objects",
	} {
		if _, err := parse(&corev1.ConfigMap{Data: map[string]string{"file": good + file}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", file, err, want)
		}
	}
}
