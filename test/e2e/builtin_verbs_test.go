package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

// builtinKind is a stored kind, with the fields that make an object of it valid.
type builtinKind struct {
	diffKind
	fields string
}

func builtinKinds() []builtinKind {
	const role = `roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: view}`
	return []builtinKind{
		{diffNamespaces, ""},
		{diffConfigMaps.in("default"), `data: {a: b}`},
		{diffSecrets.in("default"), `stringData: {a: b}`},
		{diffServiceAccounts.in("default"), ""},
		{diffCoreEvents.in("default"), ""},
		{diffEvents.in("default"), diffEventTime + `, reportingController: c, reportingInstance: i, action: Do, reason: Done, type: Normal`},
		{diffLeases.in("default"), `spec: {holderIdentity: me}`},
		{diffRoles.in("default"), `rules: [` + diffReadSecrets + `]`},
		{diffClusterRoles, `rules: [` + diffReadSecrets + `]`},
		{diffRoleBindings.in("default"), role},
		{diffClusterRoleBindings, role},
	}
}

// builtinClient is one kind in one workspace. The objects that it makes have the label "marked".
type builtinClient struct {
	builtinKind
	dynamic.ResourceInterface
	ws *framework.Workspace
}

func forEachBuiltinKind(t *testing.T, test func(*testing.T, builtinClient)) {
	t.Parallel()
	// The two groups of Events share their objects, so they cannot share a workspace.
	common, apart := framework.NewWorkspace(t), framework.NewWorkspace(t)
	for _, kind := range builtinKinds() {
		version, err := schema.ParseGroupVersion(kind.apiVersion)
		framework.NoError(t, err, "parse %s", kind.apiVersion)
		ws, resource := common, version.WithResource(kind.resource)
		if kind.apiVersion == diffEvents.apiVersion {
			ws = apart
		}
		t.Run(resource.GroupResource().String(), func(t *testing.T) {
			t.Parallel()
			test(t, builtinClient{kind, ws.Dynamic(framework.Admin).Resource(resource).Namespace(kind.namespace), ws})
		})
	}
}

func (c builtinClient) object(t *testing.T, name, mark string) *unstructured.Unstructured {
	t.Helper()
	obj := &unstructured.Unstructured{}
	framework.NoError(t, obj.UnmarshalJSON([]byte(c.manifest(name, c.fields))), "read the manifest")
	obj.SetLabels(map[string]string{"marked": mark})
	return obj
}

func (c builtinClient) mustCreate(t *testing.T, name, mark string) *unstructured.Unstructured {
	t.Helper()
	created, err := c.Create(t.Context(), c.object(t, name, mark), metav1.CreateOptions{})
	framework.NoError(t, err, "create %s", name)
	return created
}

func (c builtinClient) names(t *testing.T, options metav1.ListOptions) (names []string, next string) {
	t.Helper()
	list, err := c.List(t.Context(), options)
	framework.NoError(t, err, "list with %+v", options)
	for _, item := range list.Items {
		names = append(names, item.GetName())
	}
	return names, list.GetContinue()
}

func (c builtinClient) wantNames(t *testing.T, options metav1.ListOptions, want ...string) {
	t.Helper()
	got, _ := c.names(t, options)
	framework.WantEqual(t, fmt.Sprintf("objects with %q %q", options.LabelSelector, options.FieldSelector), got, want)
}

func (c builtinClient) wantMark(t *testing.T, name, want string) {
	t.Helper()
	obj, err := c.Get(t.Context(), name, metav1.GetOptions{})
	framework.NoError(t, err, "get %s", name)
	framework.WantEqual(t, "mark of "+name, obj.GetLabels()["marked"], want)
}

func TestBuiltinCreateUpdateDelete(t *testing.T) {
	forEachBuiltinKind(t, func(t *testing.T, c builtinClient) {
		first := c.mustCreate(t, "a", "first")
		framework.WantEqual(t, "cluster", first.GetAnnotations()[clusterAnnotation], c.ws.ID)

		first.SetLabels(map[string]string{"marked": "second"})
		_, err := c.Update(t.Context(), first, metav1.UpdateOptions{})
		framework.NoError(t, err, "update")
		c.wantMark(t, "a", "second")
		_, err = c.Update(t.Context(), first, metav1.UpdateOptions{})
		framework.WantStatus(t, err, http.StatusConflict)

		unnamed := c.object(t, "", "generated")
		unnamed.SetGenerateName("made-")
		generated, err := c.Create(t.Context(), unnamed, metav1.CreateOptions{})
		framework.NoError(t, err, "generate a name")
		framework.WantContains(t, generated.GetName(), "made-")
		c.wantMark(t, generated.GetName(), "generated")

		framework.NoError(t, c.Delete(t.Context(), "a", metav1.DeleteOptions{}), "delete")
		framework.Eventually(t, "it is gone", func() error {
			if names, _ := c.names(t, metav1.ListOptions{FieldSelector: "metadata.name=a"}); len(names) > 0 {
				return fmt.Errorf("listed: %q", names)
			}
			return nil
		})
	})
}

func TestBuiltinDryRun(t *testing.T) {
	forEachBuiltinKind(t, func(t *testing.T, c builtinClient) {
		dry := []string{metav1.DryRunAll}
		created, err := c.Create(t.Context(), c.object(t, "dry", "dry"), metav1.CreateOptions{DryRun: dry})
		framework.NoError(t, err, "create")
		framework.WantEqual(t, "cluster", created.GetAnnotations()[clusterAnnotation], c.ws.ID)

		kept := c.mustCreate(t, "kept", "kept")
		applied, err := c.Apply(t.Context(), "kept", c.object(t, "kept", "dry"), metav1.ApplyOptions{FieldManager: "m", Force: true, DryRun: dry})
		framework.NoError(t, err, "apply")
		framework.WantEqual(t, "mark in the answer", applied.GetLabels()["marked"], "dry")
		framework.NoError(t, c.Delete(t.Context(), "kept", metav1.DeleteOptions{DryRun: dry}), "delete")

		list, err := c.List(t.Context(), markedOnly)
		framework.NoError(t, err, "list")
		framework.WantEqual(t, "what is stored", list.Items, []unstructured.Unstructured{*kept})
	})
}

func TestBuiltinPatches(t *testing.T) {
	forEachBuiltinKind(t, func(t *testing.T, c builtinClient) {
		_, err := c.Apply(t.Context(), "a", c.object(t, "a", "applied"), metav1.ApplyOptions{FieldManager: "one"})
		framework.NoError(t, err, "create by apply")
		_, err = c.Apply(t.Context(), "a", c.object(t, "a", "forced"), metav1.ApplyOptions{FieldManager: "two"})
		framework.WantStatus(t, err, http.StatusConflict, `"one"`, ".metadata.labels.marked")
		c.wantMark(t, "a", "applied")
		_, err = c.Apply(t.Context(), "a", c.object(t, "a", "forced"), metav1.ApplyOptions{FieldManager: "two", Force: true})
		framework.NoError(t, err, "apply with force")
		c.wantMark(t, "a", "forced")

		for mark, patch := range map[string]struct {
			kind types.PatchType
			body string
		}{
			"json":      {types.JSONPatchType, `[{"op":"replace","path":"/metadata/labels/marked","value":"json"}]`},
			"merge":     {types.MergePatchType, `{"metadata":{"labels":{"marked":"merge"}}}`},
			"strategic": {types.StrategicMergePatchType, `{"metadata":{"labels":{"marked":"strategic"}}}`},
		} {
			_, err := c.Patch(t.Context(), "a", patch.kind, []byte(patch.body), metav1.PatchOptions{})
			framework.NoError(t, err, "%s patch", mark)
			c.wantMark(t, "a", mark)
		}
	})
}

func TestBuiltinListsAndPages(t *testing.T) {
	forEachBuiltinKind(t, func(t *testing.T, c builtinClient) {
		for _, name := range []string{"a", "b", "c"} {
			c.mustCreate(t, name, name)
		}
		c.wantNames(t, metav1.ListOptions{LabelSelector: "marked in (a,c)"}, "a", "c")
		c.wantNames(t, metav1.ListOptions{FieldSelector: "metadata.name=b"}, "b")

		page, next := c.names(t, metav1.ListOptions{LabelSelector: "marked", Limit: 2})
		framework.WantEqual(t, "first page", page, []string{"a", "b"})
		// The pages of one list are of one moment.
		c.mustCreate(t, "d", "d")
		c.wantNames(t, metav1.ListOptions{LabelSelector: "marked", Limit: 2, Continue: next}, "c")

		err := c.DeleteCollection(t.Context(), metav1.DeleteOptions{}, metav1.ListOptions{LabelSelector: "marked in (a,d)"})
		if c.kind == "Namespace" {
			framework.WantStatus(t, err, http.StatusMethodNotAllowed)
			return
		}
		framework.NoError(t, err, "delete a collection")
		c.wantNames(t, markedOnly, "b", "c")
	})
}

func builtinWantEvent(t *testing.T, event watch.Event, kind watch.EventType, name string) metav1.Object {
	t.Helper()
	obj, err := meta.Accessor(event.Object)
	framework.NoError(t, err, "read the event %+v", event)
	framework.WantEqual(t, "event", fmt.Sprint(event.Type, " ", obj.GetName()), fmt.Sprint(kind, " ", name))
	return obj
}

// builtinNext is NextEvent with the bookmarks. It relies on the watch's own timeout.
func builtinNext(t *testing.T, w watch.Interface) watch.Event {
	t.Helper()
	event, open := <-w.ResultChan()
	if !open {
		t.Fatal("the watch closed while an event was awaited")
	}
	return event
}

func TestBuiltinWatchesAndStreamingLists(t *testing.T) {
	forEachBuiltinKind(t, func(t *testing.T, c builtinClient) {
		start := func(options metav1.ListOptions) watch.Interface {
			options.LabelSelector, options.AllowWatchBookmarks = "marked=yes", true
			options.TimeoutSeconds = ptr.To(int64(framework.Timeout.Seconds()))
			w, err := c.Watch(t.Context(), options)
			framework.NoError(t, err, "watch with %+v", options)
			t.Cleanup(w.Stop)
			return w
		}
		c.mustCreate(t, "a", "yes")
		stream := start(metav1.ListOptions{SendInitialEvents: ptr.To(true), ResourceVersionMatch: metav1.ResourceVersionMatchNotOlderThan})
		builtinWantEvent(t, builtinNext(t, stream), watch.Added, "a")
		end := builtinWantEvent(t, builtinNext(t, stream), watch.Bookmark, "")
		framework.WantEqual(t, "mark of the end of the list", end.GetAnnotations()[metav1.InitialEventsAnnotationKey], "true")

		c.mustCreate(t, "unselected", "no")
		c.mustCreate(t, "b", "yes")
		for _, patch := range []string{`{"metadata":{"labels":{"other":"x"}}}`, `{"metadata":{"labels":{"marked":"no"}}}`} {
			_, err := c.Patch(t.Context(), "a", types.MergePatchType, []byte(patch), metav1.PatchOptions{})
			framework.NoError(t, err, "patch")
		}
		resumed := start(metav1.ListOptions{ResourceVersion: end.GetResourceVersion()})
		for _, w := range []watch.Interface{stream, resumed} {
			builtinWantEvent(t, framework.NextEvent(t, w), watch.Added, "b")
			builtinWantEvent(t, framework.NextEvent(t, w), watch.Modified, "a")
			builtinWantEvent(t, framework.NextEvent(t, w), watch.Deleted, "a")
		}

		// A quiet watch gets a bookmark, from which nothing is repeated.
		last := c.mustCreate(t, "last", "no")
		bookmark := builtinWantEvent(t, builtinNext(t, start(metav1.ListOptions{ResourceVersion: last.GetResourceVersion()})), watch.Bookmark, "")
		c.mustCreate(t, "c", "yes")
		builtinWantEvent(t, framework.NextEvent(t, start(metav1.ListOptions{ResourceVersion: bookmark.GetResourceVersion()})), watch.Added, "c")
	})
}

func TestBuiltinEncodings(t *testing.T) {
	forEachBuiltinKind(t, func(t *testing.T, c builtinClient) {
		protobuf, _ := runtime.SerializerInfoForMediaType(scheme.Codecs.SupportedMediaTypes(), runtime.ContentTypeProtobuf)
		typed, err := runtime.Decode(scheme.Codecs.UniversalDeserializer(), []byte(c.manifest("a", c.fields)))
		framework.NoError(t, err, "read the manifest")
		body, err := runtime.Encode(protobuf.Serializer, typed)
		framework.NoError(t, err, "encode as protobuf")
		c.ws.Do(t, framework.Admin, c.create("a", "").body(string(body)).header("Content-Type", runtime.ContentTypeProtobuf).Request).WantCode(t, http.StatusCreated)

		for _, request := range []diffRequest{c.get("a"), c.list("fieldSelector=metadata.name=a")} {
			decoded := map[string]metav1.Object{}
			for _, mediaType := range []string{runtime.ContentTypeJSON, runtime.ContentTypeProtobuf} {
				response := c.ws.Do(t, framework.Admin, request.header("Accept", mediaType).Request).WantCode(t, http.StatusOK)
				framework.WantEqual(t, "media type", response.Header.Get("Content-Type"), mediaType)
				obj, kind, err := scheme.Codecs.UniversalDeserializer().Decode([]byte(response.Body), nil, nil)
				framework.NoError(t, err, "decode %s", mediaType)
				framework.WantEqual(t, "kind", kind.GroupVersion().String()+strings.TrimSuffix(kind.Kind, "List"), c.apiVersion+c.kind)
				if items, err := meta.ExtractList(obj); err == nil && len(items) == 1 {
					obj = items[0]
				}
				decoded[mediaType] = obj.(metav1.Object)
			}
			framework.WantEqual(t, "protobuf against JSON at "+request.Path, decoded[runtime.ContentTypeProtobuf], decoded[runtime.ContentTypeJSON])
		}

		var table metav1.Table
		c.ws.Do(t, framework.Admin, c.list("fieldSelector=metadata.name=a").table().Request).WantCode(t, http.StatusOK).Decode(t, &table)
		framework.WantEqual(t, "rows", len(table.Rows), 1)
		row := map[string]any{}
		for i, column := range table.ColumnDefinitions {
			row[column.Name] = table.Rows[0].Cells[i]
		}
		framework.WantEqual(t, "name in the table", row["Name"], any("a"))
	})
}
