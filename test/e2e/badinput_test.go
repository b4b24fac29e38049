package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestMalformedPath(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	for name, address := range map[string]string{
		"empty":                 "",
		"empty segment":         "root::" + ws.Name,
		"leading colon":         ":" + ws.Path,
		"trailing colon":        ws.Path + ":",
		"upper case":            "root:Acme",
		"underscore":            "root:a_b",
		"leading dash":          "root:-a",
		"dot":                   "root:a.b",
		"dots":                  "..",
		"dots in a segment":     ws.Path + ":..",
		"space":                 "root:a%20b",
		"NUL":                   ws.Path + "%00",
		"newline":               ws.Path + "%0a",
		"not UTF-8":             "root:%ff",
		"not ASCII":             "root:%E6%9D%8E",
		"wildcard as a child":   "root:*",
		"child of the wildcard": "*:a",
		"nameless system":       "system:",
		"long segment":          "root:" + strings.Repeat("a", 64),
		"endless":               "root" + strings.Repeat(":a", 5000),
	} {
		t.Run(name, func(t *testing.T) {
			for _, user := range []framework.User{framework.Admin, framework.ShardAdmin} {
				req := framework.Request{Method: http.MethodPost, Path: "/clusters/" + address + configMapsPath, Body: `{"metadata": {"name": "x", "labels": {"marked": "true"}}}`}
				status := ws.Server.Do(t, user, req).WantStatus(t, http.StatusBadRequest, "path")
				if len(status.Message) > 1000 || strings.ContainsAny(status.Message, "\x00\n") {
					t.Errorf("the message repeats the input raw: %.200q", status.Message)
				}
			}
		})
	}
	framework.WantEqual(t, "ConfigMaps", marksIn(t, ws), nil)
}

func TestMalformedNameInAPath(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	for _, name := range []string{".", "..", "%2e%2e", "a%25b"} {
		for _, path := range []string{
			"/api/v1/namespaces/" + name,
			"/api/v1/namespaces/" + name + "/configmaps",
			"/api/v1/namespaces/" + name + "/configmaps?watch=true",
			"/api/v1/namespaces/" + name + "/configmaps/settings",
			configMapsPath + "/" + name,
			workspacesPath + "/" + name,
		} {
			for _, method := range []string{http.MethodGet, http.MethodDelete} {
				t.Run(method+" "+path, func(t *testing.T) {
					ws.Do(t, framework.Admin, framework.Request{Method: method, Path: path}).WantStatus(t, http.StatusBadRequest, "may not")
				})
			}
		}
	}
}

func TestPathCannotLeaveItsWorkspace(t *testing.T) {
	t.Parallel()
	victim, own := framework.NewWorkspace(t), newWorkspaceOf(t, framework.Alice)
	putConfigMap(t, victim, "settings", "victim's mark")
	for _, path := range []string{
		"/../" + victim.ID + configMapsPath,
		"/%2e%2e/" + victim.ID + configMapsPath,
		"%2f..%2f" + victim.ID + configMapsPath,
		"/clusters/" + victim.ID + configMapsPath,
		"/api/v1/namespaces/..%2f" + victim.ID + "%2fdefault/configmaps",
		"/api/v1/namespaces//configmaps",
		"/api/v1/namespaces/%00/configmaps/%00",
		"/api/v1/namespaces/%ff/configmaps/%ff",
		"/api/v1/configmaps?fieldSelector=metadata.namespace=..",
		configMapsPath + "?fieldSelector=metadata.name=..",
		configMapsPath + "/..%2f..%2f" + victim.ID + "%2fdefault%2fsettings",
		configMapsPath + "?fieldSelector=metadata.name=../../" + victim.ID + "/default/settings",
		"/api/v1/configmaps?fieldSelector=metadata.name=settings,metadata.namespace=../" + victim.ID + "/default",
	} {
		resp := own.Server.Do(t, framework.Alice, framework.Request{Path: "/clusters/" + own.ID + path})
		if strings.Contains(resp.Body, "victim's mark") || resp.Code >= http.StatusInternalServerError {
			t.Errorf("GET %s answers %d: %.300s", path, resp.Code, resp.Body)
		}
	}
}

func TestMalformedBody(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const labelled = `"metadata": {"name": "x", "labels": {"marked": "true"}}`
	for _, tc := range []struct {
		name, contentType, body string
		code                    int
		cause                   string
	}{
		{"cut off", "application/json", `{` + labelled, http.StatusBadRequest, "unexpected end"},
		{"not an object", "application/json", `[1, 2]`, http.StatusBadRequest, "array"},
		{"field of the wrong type", "application/json", `{"metadata": {"name": 7}}`, http.StatusBadRequest, "metadata.name"},
		{"another kind", "application/json", `{"apiVersion": "v1", "kind": "Secret", ` + labelled + `}`, http.StatusBadRequest, "Secret"},
		{"unknown kind", "application/json", `{"apiVersion": "v9", "kind": "Gadget", ` + labelled + `}`, http.StatusBadRequest, "Gadget"},
		{"unknown field", "application/json", `{` + labelled + `, "colour": "red"}`, http.StatusBadRequest, "colour"},
		{"no name", "application/json", `{}`, http.StatusUnprocessableEntity, "metadata.name"},
		{"nested without end", "application/json", strings.Repeat(`{"a":`, 100_000), http.StatusBadRequest, "depth"},
		{"bad YAML", "application/yaml", "metadata:\n\tname: x", http.StatusBadRequest, "line 2"},
		{"unknown media type", "text/csv", "a,b", http.StatusUnsupportedMediaType, "application/json"},
	} {
		for _, path := range []string{configMapsPath, workspacesPath} {
			t.Run(tc.name+" to "+path[strings.LastIndex(path, "/")+1:], func(t *testing.T) {
				ws.Do(t, framework.Admin, framework.Request{
					Method: http.MethodPost,
					Path:   path + "?fieldValidation=Strict",
					Header: http.Header{"Content-Type": {tc.contentType}},
					Body:   tc.body,
				}).WantStatus(t, tc.code, tc.cause)
			})
		}
	}
	framework.WantEqual(t, "ConfigMaps", marksIn(t, ws), nil)
	wantNoChildren(t, ws)
}

func wantNoChildren(t *testing.T, ws *framework.Workspace) {
	t.Helper()
	list, err := workspacesIn(ws, framework.Admin).List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list workspaces")
	framework.WantEqual(t, "workspaces", sortedNames(t, list), nil)
}

func TestWorkspaceNames(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	for _, name := range []string{"Acme", "a_b", "a.b", "a:b", "a/b", "a b", "-a", "a-", "*", "~", "..", "李雷", "a\n", strings.Repeat("a", 64)} {
		_, err := ws.CreateChild(t, name)
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "metadata.name")
	}
	wantNoChildren(t, ws)

	// Any DNS label will do, even one that looks like something else.
	for _, name := range []string{"1", strings.Repeat("a", 63), ws.ID, "clusters", "api"} {
		child := ws.NewChild(t, name)
		framework.WantEqual(t, "cluster at "+child.Path, logicalClusterOf(t, child).Annotations[clusterAnnotation], child.ID)
	}
}

func TestWriteToWhatDoesNotExist(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const unusedID = "00000000000000zz"
	namespace := framework.Request{Method: http.MethodPost, Path: "/api/v1/namespaces", Body: `{"metadata": {"name": "early"}}`}
	for _, user := range []framework.User{framework.Admin, framework.ShardAdmin} {
		for _, address := range []string{ws.Path + ":later", unusedID} {
			ws.Server.At(address).Do(t, user, namespace).WantStatus(t, http.StatusForbidden, address)
		}
	}
	wantGet(t, ws.NewChild(t, "later"), framework.Admin, "/api/v1/namespaces/early", http.StatusNotFound)

	configMaps := ws.Kube(framework.Admin).CoreV1().ConfigMaps("missing")
	_, err := configMaps.Create(t.Context(), markedConfigMap("early", "x"), metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusNotFound, `namespaces "missing" not found`)
	framework.WantEqual(t, "ConfigMaps", listAllPages(t, configMaps, markedOnly), nil)

	ws.Do(t, framework.Admin, framework.Request{Method: http.MethodPost, Path: "/api/v1/namespaces/default/pods", Body: `{}`}).WantStatus(t, http.StatusNotFound)
}

func TestBodyLimit(t *testing.T) {
	t.Parallel()
	const limit = 3 << 20
	ws := framework.NewWorkspace(t)
	// Padding makes a body of any size that would otherwise be accepted.
	body := func(mark string, size int) string {
		object := fmt.Sprintf(`{"metadata": {"name": "settings", "labels": {"marked": "true"}}, "data": {"mark": %q}}`, mark)
		return object + strings.Repeat(" ", size-len(object))
	}
	create := framework.Request{Method: http.MethodPost, Path: configMapsPath, Body: body("over", limit+1)}
	ws.Do(t, framework.Admin, create).WantStatus(t, http.StatusRequestEntityTooLarge, fmt.Sprint(limit))
	create.Body = body("within", limit)
	ws.Do(t, framework.Admin, create).WantCode(t, http.StatusCreated)

	for _, req := range []framework.Request{
		{Method: http.MethodPut, Path: configMapsPath + "/settings"},
		{Method: http.MethodPatch, Path: configMapsPath + "/settings", Header: http.Header{"Content-Type": {"application/merge-patch+json"}}},
		{Method: http.MethodPost, Path: workspacesPath},
	} {
		req.Body = body("over", limit+1)
		ws.Do(t, framework.Admin, req).WantStatus(t, http.StatusRequestEntityTooLarge, fmt.Sprint(limit))
	}
	framework.WantEqual(t, "ConfigMaps", marksIn(t, ws), map[string]string{"settings": "within"})
	wantNoChildren(t, ws)
}
