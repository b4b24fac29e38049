package e2e

import (
	"context"
	"fmt"
	"slices"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

const garbageHold = "example.com/hold"

// garbageKind is the objects of one kind in one place.
type garbageKind struct {
	dynamic.ResourceInterface
	t    *testing.T
	kind schema.GroupVersionKind
}

func garbageKindIn(t *testing.T, ws *framework.Workspace, namespace, apiVersion, kind, resource string) garbageKind {
	gvk := schema.FromAPIVersionAndKind(apiVersion, kind)
	return garbageKind{ws.Dynamic(framework.Admin).Resource(gvk.GroupVersion().WithResource(resource)).Namespace(namespace), t, gvk}
}

func garbageConfigMaps(t *testing.T, ws *framework.Workspace, namespace string) garbageKind {
	return garbageKindIn(t, ws, namespace, "v1", "ConfigMap", "configmaps")
}

func garbageNamespaces(t *testing.T, ws *framework.Workspace) garbageKind {
	return garbageKindIn(t, ws, "", "v1", "Namespace", "namespaces")
}

// garbageGizmos adds a namespaced custom kind to a workspace.
func garbageGizmos(t *testing.T, ws *framework.Workspace) garbageKind {
	t.Helper()
	crd := crdCreate(t, ws, crdOpen("example.com", "gizmos", "Gizmo"))
	return garbageKindIn(t, ws, "default", "example.com/"+crd.Spec.Versions[0].Name, "Gizmo", "gizmos")
}

func (k garbageKind) try(name string, options metav1.CreateOptions, owners ...metav1.OwnerReference) (*unstructured.Unstructured, error) {
	obj := &unstructured.Unstructured{}
	obj.SetGroupVersionKind(k.kind)
	obj.SetName(name)
	obj.SetOwnerReferences(owners)
	return k.Create(k.t.Context(), obj, options)
}

// put creates an object, and returns a blocking reference to it.
func (k garbageKind) put(name string, owners ...metav1.OwnerReference) metav1.OwnerReference {
	k.t.Helper()
	_, err := k.try(name, metav1.CreateOptions{}, owners...)
	framework.NoError(k.t, err, "create %s %s", k.kind.Kind, name)
	return k.ref(name)
}

func (k garbageKind) ref(name string) metav1.OwnerReference {
	k.t.Helper()
	return metav1.OwnerReference{
		APIVersion: k.kind.GroupVersion().String(), Kind: k.kind.Kind, Name: name, UID: k.get(name).GetUID(), BlockOwnerDeletion: ptr.To(true),
	}
}

func (k garbageKind) get(name string) *unstructured.Unstructured {
	k.t.Helper()
	obj, err := k.Get(k.t.Context(), name, metav1.GetOptions{})
	framework.NoError(k.t, err, "get %s %s", k.kind.Kind, name)
	return obj
}

func (k garbageKind) setMetadata(name, field string, value any) {
	k.t.Helper()
	_, err := k.Patch(k.t.Context(), name, types.MergePatchType, garbagePatch(k.t, field, value), metav1.PatchOptions{})
	framework.NoError(k.t, err, "set the %s of %s %s", field, k.kind.Kind, name)
}

func garbagePatch(t *testing.T, field string, value any) []byte {
	patch, err := (&unstructured.Unstructured{Object: map[string]any{"metadata": map[string]any{field: value}}}).MarshalJSON()
	framework.NoError(t, err, "encode a patch")
	return patch
}

func (k garbageKind) remove(name string, policy metav1.DeletionPropagation) {
	k.t.Helper()
	framework.NoError(k.t, k.Delete(k.t.Context(), name, metav1.DeleteOptions{PropagationPolicy: &policy}), "delete %s %s", k.kind.Kind, name)
}

func (k garbageKind) wantGone(names ...string) {
	k.t.Helper()
	for _, name := range names {
		framework.EventuallyGone(k.t, func(ctx context.Context, name string, options metav1.GetOptions) (*unstructured.Unstructured, error) {
			return k.Get(ctx, name, options)
		}, name)
	}
}

func (k garbageKind) wantAlive(names ...string) {
	k.t.Helper()
	for _, name := range names {
		if k.get(name).GetDeletionTimestamp() != nil {
			k.t.Fatalf("%s %s is being deleted", k.kind.Kind, name)
		}
	}
}

func (k garbageKind) awaitDeleting(name string) {
	k.t.Helper()
	framework.Eventually(k.t, name+" is being deleted", func() error {
		if k.get(name).GetDeletionTimestamp() == nil {
			return fmt.Errorf("it has no deletionTimestamp")
		}
		return nil
	})
}

func (k garbageKind) awaitOwners(name string, want ...string) {
	k.t.Helper()
	framework.Eventually(k.t, fmt.Sprintf("%s has the owners %q", name, want), func() error {
		var got []string
		for _, ref := range k.get(name).GetOwnerReferences() {
			got = append(got, ref.Name)
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("it has %q", got)
		}
		return nil
	})
}

var garbageNobody = metav1.OwnerReference{APIVersion: "v1", Kind: "ConfigMap", Name: "nobody", UID: "00000000-0000-0000-0000-000000000000"}

// garbageCatchUp has the collector work through a cascade that is newer than
// all that the test has done, so that what is still there was left on purpose.
func garbageCatchUp(t *testing.T, ws *framework.Workspace) {
	t.Helper()
	maps, name := garbageConfigMaps(t, ws, "default"), framework.UniqueName(t)
	maps.put(name+"-c", maps.put(name+"-b", maps.put(name)))
	maps.remove(name, metav1.DeletePropagationForeground)
	maps.wantGone(name)
}
