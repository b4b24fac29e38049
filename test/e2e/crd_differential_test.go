package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"k8s.io/client-go/rest"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/test/framework"
)

// crdVolatile are the keys whose values differ between any two servers.
var crdVolatile = []string{"uid", "resourceVersion", "creationTimestamp", "deletionTimestamp", "time", "lastTransitionTime", "continue", "kcp.io/cluster"}

// crdComparable drops what is volatile, at any depth, and then empty annotations.
func crdComparable(value any) any {
	switch typed := value.(type) {
	case map[string]any:
		for key, child := range typed {
			crdComparable(child)
			if entries, ok := child.([]any); ok && key == "managedFields" {
				// Their order depends on whether a second ended between two writes.
				slices.SortFunc(entries, func(a, b any) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
			}
			if m, ok := child.(map[string]any); slices.Contains(crdVolatile, key) || (ok && key == "annotations" && len(m) == 0) {
				delete(typed, key)
			}
		}
	case []any:
		for _, child := range typed {
			crdComparable(child)
		}
	}
	return value
}

type crdAnswer struct {
	Code     int
	Warnings []string
	Body     any
}

func crdAnswerOf(t *testing.T, config *rest.Config, req framework.Request) crdAnswer {
	t.Helper()
	resp := framework.Do(t, config, req)
	answer := crdAnswer{Code: resp.Code, Warnings: resp.Header.Values("Warning")}
	if yaml.Unmarshal([]byte(resp.Body), &answer.Body) != nil {
		answer.Body = resp.Body
	}
	crdComparable(answer.Body)
	return answer
}

func TestCRDObjectsAnswerAsOnKubeAPIServer(t *testing.T) {
	t.Parallel()
	arbor, kube := framework.NewWorkspace(t).Config(framework.Admin), framework.StartKubeAPIServer(t).Config(framework.Admin)
	manifest, err := os.ReadFile(crdWidgetsFile)
	framework.NoError(t, err, "read the CRD")
	for _, config := range []*rest.Config{arbor, kube} {
		kubectl := framework.NewKubectl(t, config)
		kubectl.Apply(string(manifest), "--server-side")
		crdAwaitDiscovered(t, config, "example.com/v1beta1", "widgets")
		crdAwaitDiscovered(t, config, "example.com/v1", "widgets")
	}

	const (
		widgets = "/apis/example.com/v1/namespaces/default/widgets"
		beta    = "/apis/example.com/v1beta1/namespaces/default/widgets"
		merge   = "application/merge-patch+json"
		apply   = "application/apply-patch+yaml"
	)
	widget := func(name, rest string) string {
		return `{"apiVersion": "example.com/v1", "kind": "Widget", "metadata": {"name": "` + name + `"}, ` + rest + `}`
	}
	post := func(query, body string) framework.Request {
		return framework.Request{Method: http.MethodPost, Path: widgets + query, Body: body}
	}
	patch := func(path, contentType, body string) framework.Request {
		return framework.Request{Method: http.MethodPatch, Path: path, Body: body, Header: http.Header{"Content-Type": {contentType}}}
	}
	get := func(path, accept string) framework.Request {
		return framework.Request{Path: path, Header: http.Header{"Accept": {accept}}}
	}
	for _, step := range []struct {
		name string
		code int
		req  framework.Request
		// codeOnly is for answers that have the server's own words, or the time, in them.
		codeOnly bool
	}{
		{name: "group discovery", code: 200, req: get("/apis/example.com", "*/*")},
		{name: "version discovery", code: 200, req: get("/apis/example.com/v1", "*/*")},
		{name: "create", code: 201, req: post("", widget("a", `"spec": {"color": "red", "serial": "s1"}, "status": {"replicas": 5}`))},
		{name: "create again", code: 409, req: post("", widget("a", `"spec": {}`))},
		{name: "prune with warnings", code: 201, req: post("", widget("b", `"extra": 1, "spec": {"color": "blue", "odd": true, "serial": null}`))},
		{name: "strict", code: 400, req: post("?fieldValidation=Strict", widget("c", `"spec": {"odd": true, "color": "a", "color": "b"}`))},
		{name: "embedded resource", code: 201, req: post("?dryRun=All", widget("c", `"spec": {"template": {"apiVersion": "v1", "kind": "K", "metadata": {"odd": 1}, "any": 2}}`))},
		{name: "embedded resource without a kind", code: 422, req: post("", widget("c", `"spec": {"template": {"apiVersion": "v1"}}`))},
		{name: "pattern", code: 422, req: post("", widget("c", `"spec": {"color": "RED"}`))},
		{name: "type", code: 422, req: post("", widget("c", `"spec": {"replicas": "two"}`))},
		{name: "rule", code: 422, req: post("", widget("c", `"spec": {"replicas": 11}`))},
		{name: "list keys", code: 422, req: post("", widget("c", `"spec": {"parts": [{"name": "p"}, {"name": "p"}]}`))},
		{name: "bad name", code: 422, req: post("", widget("C_", `"spec": {}`))},
		{name: "other kind", code: 422, req: post("", `{"apiVersion": "example.com/v1", "kind": "Gadget", "metadata": {"name": "c"}}`)},
		{name: "other version", code: 400, req: post("", `{"apiVersion": "example.com/v1beta1", "kind": "Widget", "metadata": {"name": "c"}}`)},
		{name: "no kind", code: 400, req: post("", `{"metadata": {"name": "c"}}`)},
		{name: "malformed metadata", code: 400, req: post("", `{"apiVersion": "example.com/v1", "kind": "Widget", "metadata": {"name": "c", "labels": 1}}`)},
		{name: "update without a version", code: 422, req: framework.Request{Method: http.MethodPut, Path: widgets + "/a", Body: widget("a", `"spec": {}`)}},
		{name: "transition rule", code: 422, req: patch(widgets+"/a", merge, `{"spec": {"serial": "s2"}}`)},
		{name: "JSON patch", code: 200, req: patch(widgets+"/b", "application/json-patch+json", `[{"op": "add", "path": "/spec/serial", "value": "s"}]`)},
		{name: "strategic patch", code: 415, req: patch(widgets+"/a", "application/strategic-merge-patch+json", `{}`)},
		{name: "status", code: 200, req: patch(widgets+"/a/status", merge, `{"spec": {"color": "x"}, "status": {"replicas": 2}}`)},
		{name: "invalid status", code: 422, req: patch(widgets+"/a/status", merge, `{"status": {"replicas": -1}}`)},
		{name: "get scale", code: 200, req: get(widgets+"/a/scale", "*/*")},
		{name: "patch scale", code: 200, req: patch(widgets+"/a/scale?fieldManager=scaler", merge, `{"spec": {"replicas": 4}}`)},
		{name: "scale past a rule", code: 422, req: patch(widgets+"/a/scale", merge, `{"spec": {"replicas": 40}}`)},
		{name: "put scale", code: 200, req: framework.Request{Method: http.MethodPut, Path: widgets + "/b/scale",
			Body: `{"apiVersion": "autoscaling/v1", "kind": "Scale", "metadata": {"name": "b"}, "spec": {"replicas": 2}}`}},
		{name: "apply creates", code: 201, req: patch(widgets+"/d?fieldManager=one", apply, widget("d", `"spec": {"color": "red", "parts": [{"name": "p"}]}`))},
		{name: "apply merges", code: 200, req: patch(beta+"/d?fieldManager=two", apply, strings.Replace(widget("d", `"spec": {"parts": [{"name": "q"}]}`), "/v1", "/v1beta1", 1))},
		{name: "apply conflicts", code: 409, req: patch(widgets+"/d?fieldManager=three", apply, widget("d", `"spec": {"color": "tan"}`))},
		{name: "apply status", code: 200, req: patch(widgets+"/d/status?fieldManager=four", apply, widget("d", `"spec": {"color": "tan"}, "status": {"replicas": 1}`))},
		{name: "deprecated version", code: 200, req: get(beta+"/a", "application/yaml")},
		{name: "selectable field", code: 200, req: get(widgets+"?fieldSelector=spec.color%3Dblue", "*/*")},
		{name: "other field", code: 400, req: get(widgets+"?fieldSelector=spec.serial%3Ds", "*/*"), codeOnly: true},
		{name: "table", code: 200, req: get(widgets+"/a?includeObject=Object", "application/json;as=Table;g=meta.k8s.io;v=v1")},
		{name: "metadata", code: 200, req: get(widgets+"/a", "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1")},
		{name: "protobuf", code: 406, req: get(widgets+"/a", "application/vnd.kubernetes.protobuf"), codeOnly: true},
		{name: "missing object", code: 404, req: get(widgets+"/z", "*/*")},
		{name: "missing subresource", code: 404, req: get(widgets+"/a/logs", "*/*")},
		{name: "missing version", code: 404, req: get("/apis/example.com/v9/widgets", "*/*"), codeOnly: true},
		{name: "delete a subresource", code: 405, req: framework.Request{Method: http.MethodDelete, Path: widgets + "/a/status"}},
		{name: "delete", code: 200, req: framework.Request{Method: http.MethodDelete, Path: widgets + "/a", Body: `{"propagationPolicy": "Background"}`}},
		{name: "delete all", code: 200, req: framework.Request{Method: http.MethodDelete, Path: widgets}},
	} {
		t.Run(step.name, func(t *testing.T) {
			got, want := crdAnswerOf(t, arbor, step.req), crdAnswerOf(t, kube, step.req)
			if want.Code != step.code {
				body, _ := json.Marshal(want.Body)
				t.Fatalf("kube-apiserver answered %d, not %d: %s", want.Code, step.code, body)
			}
			if step.codeOnly {
				got.Body, want.Body = nil, nil
			}
			framework.WantEqual(t, "the answer", got, want)
		})
	}
}

// crdAwaitDiscovered is for kube-apiserver, which serves a CRD some time after its creation.
func crdAwaitDiscovered(t *testing.T, config *rest.Config, groupVersion, resource string) {
	t.Helper()
	framework.Eventually(t, resource+" is served in "+groupVersion, func() error {
		if body := framework.Do(t, config, framework.Request{Path: "/apis/" + groupVersion}).Body; !strings.Contains(body, `"`+resource+`"`) {
			return fmt.Errorf("discovery has %s", body)
		}
		return nil
	})
}
