package transfer

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"arbor.dev/arbor/pkg/archive"
)

const (
	topSection   = `{"section":{"path":"root:a","cluster":"ida","workspace":{"apiVersion":"tenancy.kcp.io/v1alpha1","kind":"Workspace","metadata":{"name":"a"}}}}`
	childObject  = `{"object":{"resource":"workspaces","body":{"apiVersion":"tenancy.kcp.io/v1alpha1","kind":"Workspace","metadata":{"name":"b","uid":"1"},"spec":{"type":{"path":"root:a"}}}}}`
	childSection = `{"section":{"path":"root:a:b","cluster":"idb"}}`
	binding      = `{"object":{"resource":"rolebindings","body":{"apiVersion":"rbac.authorization.k8s.io/v1","kind":"RoleBinding","metadata":{"name":"r","namespace":"n","uid":"2"},"subjects":[{"name":"system:cluster:ida"}]}}}`
)

func seal(t testing.TB, lines string) *archive.Reader {
	t.Helper()
	var out bytes.Buffer
	w, err := archive.NewWriter(&out, archive.Export)
	for line := range strings.Lines(lines) {
		err = errors.Join(err, w.Add([]byte(line)))
	}
	if err = errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	in, err := archive.NewReader(bytes.NewReader(out.Bytes()), int64(out.Len()), archive.Export)
	if err != nil {
		t.Fatal(err)
	}
	return in
}

func testMove() *move {
	return &move{from: "root:a", to: "root:x:y", paths: map[string]string{"ida": "root:a", "idb": "root:a:b"}, clusters: map[string]string{"ida": "new"}}
}

func TestOnlyReferencesIntoTheExportMove(t *testing.T) {
	m := testMove()
	for old, want := range map[string]string{
		"root:a": "root:x:y", "root:a:b": "root:x:y:b", "idb:c": "root:x:y:b:c", "ida": "root:x:y",
		"root:ab": "root:ab", "root": "root", "other:a": "other:a", "": "",
	} {
		if got := m.path(old); got != want {
			t.Errorf("path %q moves to %q, want %q", old, got, want)
		}
	}
	for old, want := range map[string]string{
		"system:cluster:ida": "system:cluster:new", "system:kcp:serviceaccount:ida:n:r": "system:kcp:serviceaccount:new:n:r",
		"system:cluster:other": "system:cluster:other", "ida": "ida",
		"apis.kcp.io:binding:system:cluster:ida":                "apis.kcp.io:binding:system:cluster:new",
		"apis.kcp.io:binding:system:kcp:serviceaccount:ida:n:r": "apis.kcp.io:binding:system:kcp:serviceaccount:new:n:r",
	} {
		if got, err := m.subject(old); got != want || err != nil {
			t.Errorf("subject %q becomes %q, want %q; error %v", old, got, want, err)
		}
	}
	if got, err := m.subject("system:cluster:idb"); err == nil {
		t.Errorf("a workspace that has no copy yet is named %q", got)
	}
}

func TestStatusStaysAsCurrentAsItWas(t *testing.T) {
	var o object
	err := json.Unmarshal([]byte(`{"body":{"kind":"W","metadata":{"generation":7},"status":{"observedGeneration":7,"conditions":[{"observedGeneration":6}]}}}`), &o)
	got, marshalErr := json.Marshal(statusFor(&o, 1))
	if want := `{"conditions":[{"observedGeneration":0}],"observedGeneration":1}`; string(got) != want {
		t.Errorf("got %s, want %s; errors %v, %v", got, want, err, marshalErr)
	}
}

func TestUnsoundExportsAreRefused(t *testing.T) {
	for want, records := range map[string][]string{
		"holds no workspace":  {},
		"neither a workspace": {binding},
		"out of order":        {topSection, childSection},
		"malformed record":    {topSection, "{"},
		"may not contain '/'": {topSection, strings.Replace(binding, `"n"`, `"../../x"`, 1)},
		"no workspace's name": {topSection, strings.Replace(childObject, `"b"`, `"b:c"`, 1)},
		"without a body":      {topSection, `{"object":{}}`},
		"UID":                 {topSection, binding, binding},
	} {
		if _, err := Inspect(seal(t, strings.Join(records, "\n"))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q in: %v", want, err)
		}
	}
}

// Whatever passes the inspection must be fit for import, and stay below the new workspace.
func FuzzInspect(f *testing.F) {
	f.Add(strings.Join([]string{topSection, childObject, binding, childSection, binding}, "\n"))
	f.Add(topSection)
	f.Fuzz(func(t *testing.T, lines string) {
		in := seal(t, lines)
		contents, err := Inspect(in)
		if err != nil {
			return
		}
		m := &move{from: contents.Path.String(), to: "root:new", paths: contents.paths}
		err = eachSection(in, func(s *section, objects []*object) error {
			if path := m.target(s).String(); path != m.to && !strings.HasPrefix(path, m.to+":") {
				t.Errorf("%s goes to %s", s.Path, path)
			}
			for _, o := range objects {
				if obj, err := m.adapt(o); err == nil && (obj.GetUID() != "" || obj.GetOwnerReferences() != nil || obj.GetName() != o.Body.GetName()) {
					t.Errorf("%s becomes %v", o, obj)
				}
			}
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	})
}
