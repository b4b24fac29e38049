package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/metadata"

	"arbor.dev/arbor/test/framework"
)

func TestCRDsOfOneNameDifferBetweenWorkspaces(t *testing.T) {
	t.Parallel()
	strict, open, bare := framework.NewWorkspace(t), framework.NewWorkspace(t), framework.NewWorkspace(t)
	crdCreate(t, strict, crdWidgets(t))
	clusterScoped := crdOpen("example.com", "widgets", "Widget")
	clusterScoped.Spec.Scope = apiextensionsv1.ClusterScoped
	crdCreate(t, open, clusterScoped)

	many := map[string]any{"replicas": int64(99)}
	_, err := crdWidgetsIn(strict, "v1", "default").Create(t.Context(), crdWidget("same", many), metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "at most ten replicas")
	crdPut(t, crdWidgetsIn(open, "v1", ""), crdWidget("same", many))
	framework.WantEqual(t, "objects beside the strict CRD", crdObjectNames(t, crdWidgetsIn(strict, "v1", "")), nil)

	for place, namespace := range map[*framework.Workspace]string{strict: "", open: "default", bare: "default"} {
		_, err = crdWidgetsIn(place, "v1", namespace).Create(t.Context(), crdWidget("same", nil), metav1.CreateOptions{})
		framework.WantStatus(t, err, http.StatusNotFound)
	}
}

func TestCRDsShowOnlyInTheirOwnDiscoveryAndOpenAPI(t *testing.T) {
	t.Parallel()
	bare := framework.NewWorkspace(t)
	kinds := map[*framework.Workspace]string{framework.NewWorkspace(t): "Apricot", framework.NewWorkspace(t): "Blueberry"}
	for ws, kind := range kinds {
		crdCreate(t, ws, crdOpen("fruit.example.com", "things", kind))
	}
	get := func(ws *framework.Workspace, path, accept string) framework.Response {
		resp := ws.Do(t, framework.Admin, framework.Request{Path: path, Header: http.Header{"Accept": {accept}}})
		if caching := resp.Header.Get("Cache-Control"); !strings.Contains(caching, "private") || strings.Contains(caching, "public") {
			t.Errorf("%s as %s has Cache-Control %q", path, accept, caching)
		}
		return resp
	}
	const json = "application/json"
	for _, document := range []struct {
		path, accept string
		namesKinds   bool
		builtIn      string
	}{
		{"/apis", json, false, "tenancy.kcp.io"},
		{"/apis", discovery.AcceptV2, true, "tenancy.kcp.io"},
		{"/apis/fruit.example.com", json, false, ""},
		{"/apis/fruit.example.com/v1", json, true, ""},
		{"/openapi/v2", json, true, "ConfigMap"},
		{"/openapi/v2", "application/com.github.proto-openapi.spec.v2@v1.0+protobuf", true, "ConfigMap"},
		{"/openapi/v3", json, false, "api/v1"},
		{"/openapi/v3/apis/fruit.example.com/v1", json, true, ""},
		{"/openapi/v3/apis/fruit.example.com/v1", "application/com.github.proto-openapi.spec.v3@v1.0+protobuf", true, ""},
	} {
		for ws, own := range kinds {
			body := get(ws, document.path, document.accept).WantCode(t, http.StatusOK).Body
			framework.WantContains(t, body, "fruit.example.com", document.builtIn)
			for _, kind := range kinds {
				framework.WantEqual(t, fmt.Sprintf("%s in %s of the workspace with %s", kind, document.path, own),
					strings.Contains(body, kind), kind == own && document.namesKinds)
			}
		}
		if resp := get(bare, document.path, document.accept); document.builtIn == "" {
			resp.WantCode(t, http.StatusNotFound)
		} else if strings.Contains(resp.WantCode(t, http.StatusOK).Body, "fruit.example.com") {
			t.Errorf("%s shows another workspace's group", document.path)
		}
	}
	get(bare, "/api", discovery.AcceptV2).WantCode(t, http.StatusOK)
}

func TestCRDChangesOutdateCachedDocuments(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	const v3 = "apis/example.com/v1"
	v3URL := func() string {
		var index struct {
			Paths map[string]struct{ ServerRelativeURL string }
		}
		ws.Do(t, framework.Admin, framework.Request{Path: "/openapi/v3"}).Decode(t, &index)
		return index.Paths[v3].ServerRelativeURL
	}
	first := v3URL()
	framework.WantContains(t, ws.Do(t, framework.Admin, framework.Request{Path: first}).Header.Get("Cache-Control"), "private, immutable")

	var conditional []framework.Request
	for path, accept := range map[string]string{"/apis": discovery.AcceptV2, "/openapi/v2": "application/json", first: "application/json"} {
		req := framework.Request{Path: path, Header: http.Header{"Accept": {accept}}}
		req.Header.Set("If-None-Match", ws.Do(t, framework.Admin, req).WantCode(t, http.StatusOK).Header.Get("Etag"))
		ws.Do(t, framework.Admin, req).WantCode(t, http.StatusNotModified)
		conditional = append(conditional, req)
	}
	crdCreate(t, ws, crdOpen("example.com", "gadgets", "Gadget"))
	for _, req := range conditional {
		resp := ws.Do(t, framework.Admin, req).WantCode(t, http.StatusOK)
		framework.WantContains(t, resp.Body, "Widget", "Gadget")
		framework.WantEqual(t, "caching of "+req.Path, resp.Header.Get("Cache-Control"), "no-cache, private")
	}
	if v3URL() == first {
		t.Errorf("%s is still at %s after a kind was added", v3, first)
	}
}

func TestCRDObjectsAcrossWorkspacesComeAsStored(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	const group = "tenant-chosen.example.com"
	resource := schema.GroupVersionResource{Group: group, Version: "v1", Resource: "sprockets"}
	all := server.At("*").Dynamic(framework.ShardAdmin).Resource(resource)
	w, err := all.Watch(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "watch across workspaces")
	defer w.Stop()

	want := map[string]string{}
	for _, shape := range []struct{ version, kind, namespace string }{{"v1", "Sprocket", "default"}, {"v7", "Cog", ""}} {
		ws := server.NewWorkspace(t)
		crd := crdOpen(group, resource.Resource, shape.kind)
		crd.Spec.Versions[0].Name = shape.version
		if shape.namespace == "" {
			crd.Spec.Scope = apiextensionsv1.ClusterScoped
		}
		crdCreate(t, ws, crd)
		objects := ws.Dynamic(framework.Admin).Resource(resource.GroupResource().WithVersion(shape.version)).Namespace(shape.namespace)
		own, err := objects.Watch(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "watch in the workspace")
		crdPut(t, objects, &unstructured.Unstructured{Object: map[string]any{
			"apiVersion": group + "/" + shape.version, "kind": shape.kind, "metadata": map[string]any{"name": "same"},
		}})
		framework.WantEqual(t, "the event in the workspace", framework.NextEvent(t, own).Type, watch.Added)
		own.Stop()
		framework.WantEqual(t, "the event's kind", framework.NextEvent(t, w).Object.GetObjectKind().GroupVersionKind().Kind, shape.kind)
		want[ws.ID] = group + "/" + shape.version + " " + shape.kind
	}

	list, err := all.List(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=same"})
	framework.NoError(t, err, "list across workspaces")
	got := map[string]string{}
	for _, item := range list.Items {
		got[item.GetAnnotations()["kcp.io/cluster"]] = item.GetAPIVersion() + " " + item.GetKind()
	}
	framework.WantEqual(t, "types by cluster", got, want)
	partial, err := metadata.NewForConfigOrDie(server.At("*").Config(framework.ShardAdmin)).Resource(resource).Namespace("default").List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list metadata in one namespace")
	framework.WantEqual(t, "objects in that namespace", len(partial.Items), 1)
	_, err = server.At("*").Dynamic(framework.Admin).Resource(resource).List(t.Context(), metav1.ListOptions{})
	framework.WantStatus(t, err, http.StatusForbidden)

	t.Run("and leave no names in metrics", func(t *testing.T) {
		metrics := server.Do(t, framework.ShardAdmin, framework.Request{Path: "/metrics"}).WantCode(t, http.StatusOK).Body
		framework.WantContains(t, metrics, `resource="customresources"`)
		for line := range strings.Lines(metrics) {
			if strings.Contains(line, group) || strings.Contains(line, resource.Resource) || strings.Contains(line, `"v7"`) {
				t.Fatalf("a tenant's name is a label: %s", line)
			}
		}
	})
}
