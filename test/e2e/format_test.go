package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

// formatUnpack extracts a fixture, and returns its files.
func formatUnpack(t *testing.T, fixture, dir string) map[string]string {
	packed, err := os.ReadFile(fixture)
	framework.NoError(t, err, "read the fixture")
	unzipped, err := gzip.NewReader(bytes.NewReader(packed))
	framework.NoError(t, err, "decompress the fixture")
	files := map[string]string{}
	for in := tar.NewReader(unzipped); ; {
		header, err := in.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		framework.NoError(t, err, "read the fixture")
		data, err := io.ReadAll(in)
		path := filepath.Join(dir, header.Name)
		framework.NoError(t, errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600)), "extract %s", header.Name)
		files[header.Name] = string(data)
	}
}

// formatWantTimeless checks that nothing which lets a client in depends on today's date.
func formatWantTimeless(t *testing.T, files map[string]string) {
	for name, data := range files {
		if !strings.HasPrefix(name, "etcd/") && strings.Contains(data, "BEGIN CERTIFICATE") {
			t.Errorf("the fixture has a certificate in %s", name)
		}
	}
	claims, err := base64.RawURLEncoding.DecodeString(strings.Split(files["robot.token"], ".")[1])
	framework.NoError(t, err, "decode the ServiceAccount's token")
	if regexp.MustCompile(`"(exp|nbf|iat)":`).Match(claims) {
		t.Errorf("the fixture's token has a date: %s", claims)
	}
}

func TestFormat1(t *testing.T) {
	t.Parallel()
	server := framework.NewServer(t)
	files := formatUnpack(t, "testdata/format-1/root.tar.gz", server.Process().RootDirectory)
	formatWantTimeless(t, files)
	server.Start(t)
	admin, robot := framework.User{Token: files["admin.token"]}, framework.User{Token: files["robot.token"]}
	web := server.Root().WaitForChild(t, "acme").WaitForChild(t, "web")
	framework.WantEqual(t, "the type of web", workspaceObject(t, web).Spec.Type.Name, "team")

	for path, want := range map[string]string{
		"/api/v1/namespaces/default/secrets/password":                                 `"mark":"bm90IGEgcmVhbCBvbmU="`,
		"/apis/example.com/v1/namespaces/default/widgets/first":                       `"color":"red"`,
		"/apis/example.org/v1/namespaces/default/gadgets/first":                       `"color":"blue"`,
		"/apis/apis.kcp.io/v1alpha2/apibindings/gadgets":                              `"phase":"Bound"`,
		"/apis/environments.arbor.dev/v1alpha1/namespaces/default/environments/first": `"image":"example.com/shell:1"`,
	} {
		framework.WantContains(t, web.Do(t, admin, framework.Request{Path: path}).WantCode(t, http.StatusOK).Body, want)
	}
	settings := framework.Request{Path: configMapsPath + "/settings"}
	for _, reader := range []framework.User{framework.Bob, robot} {
		framework.WantContains(t, web.Do(t, reader, settings).WantCode(t, http.StatusOK).Body, `"mark":"as written"`)
		web.Do(t, reader, framework.Request{Path: "/api/v1/namespaces/default/secrets/password"}).WantCode(t, http.StatusForbidden)
	}
	web.Do(t, framework.Carol, settings).WantCode(t, http.StatusForbidden)

	diary, err := configMapsIn(server.At("user:alice"), framework.Alice).Get(t.Context(), "diary", metav1.GetOptions{})
	framework.NoError(t, err, "read from the home")
	framework.WantEqual(t, "the ConfigMap at home", diary.Data["mark"], "at home")

	putConfigMap(t, web.NewChild(t, "new"), "new", "1")
	server.Restart(t)
	framework.WantEqual(t, "what was written since", marksIn(t, web.WaitForChild(t, "new")), map[string]string{"new": "1"})
	web.Parent.Delete(t)
}
