package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	apisv1alpha1 "github.com/kcp-dev/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "github.com/kcp-dev/sdk/apis/apis/v1alpha2"
	kcpconditions "github.com/kcp-dev/sdk/apis/third_party/conditions/apis/conditions/v1alpha1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	crdclient "k8s.io/apiextensions-apiserver/pkg/client/clientset/clientset/typed/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/retry"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

const sharingGroup = "shop.example.com"

var sharingCarts = schema.GroupVersionResource{Group: sharingGroup, Version: "v1", Resource: "carts"}

// sharingSchema defines a namespaced kind whose spec.size is at most maxSize.
func sharingSchema(prefix, kind string, maxSize int) *apisv1alpha1.APIResourceSchema {
	plural := strings.ToLower(kind) + "s"
	return &apisv1alpha1.APIResourceSchema{
		ObjectMeta: metav1.ObjectMeta{Name: prefix + "." + plural + "." + sharingGroup},
		Spec: apisv1alpha1.APIResourceSchemaSpec{
			Group: sharingGroup, Scope: apiextensionsv1.NamespaceScoped, Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: plural, Kind: kind},
			Versions: []apisv1alpha1.APIResourceVersion{{
				Name: "v1", Served: true, Storage: true,
				Subresources: apiextensionsv1.CustomResourceSubresources{Status: &apiextensionsv1.CustomResourceSubresourceStatus{}},
				Schema: runtime.RawExtension{Raw: fmt.Appendf(nil, `{"type":"object","properties":{
					"spec":{"type":"object","properties":{"size":{"type":"integer","maximum":%d,"description":"How many fit."}}},
					"status":{"type":"object","x-kubernetes-preserve-unknown-fields":true}}}`, maxSize)},
			}},
		},
	}
}

// sharedAPI is an export and its workspace.
type sharedAPI struct {
	*framework.Workspace
	export, identity string
}

func sharingClaim(group, resource string, verbs ...string) apisv1alpha2.PermissionClaim {
	return apisv1alpha2.PermissionClaim{GroupResource: apisv1alpha2.GroupResource{Group: group, Resource: resource}, Verbs: verbs}
}

// sharingAccept accepts a claim for the objects with these labels or, for nil, for all.
func sharingAccept(claim apisv1alpha2.PermissionClaim, labels map[string]string) apisv1alpha2.AcceptablePermissionClaim {
	selector := apisv1alpha2.PermissionClaimSelector{MatchAll: labels == nil, LabelSelector: metav1.LabelSelector{MatchLabels: labels}}
	return apisv1alpha2.AcceptablePermissionClaim{State: apisv1alpha2.ClaimAccepted, ScopedPermissionClaim: apisv1alpha2.ScopedPermissionClaim{PermissionClaim: claim, Selector: selector}}
}

func sharingExportOf(kind string, claims ...apisv1alpha2.PermissionClaim) *apisv1alpha2.APIExport {
	s := sharingSchema("v1", kind, 10)
	return &apisv1alpha2.APIExport{
		ObjectMeta: metav1.ObjectMeta{Name: s.Spec.Names.Plural},
		Spec: apisv1alpha2.APIExportSpec{PermissionClaims: claims, Resources: []apisv1alpha2.ResourceSchema{
			{Group: sharingGroup, Name: s.Spec.Names.Plural, Schema: s.Name, Storage: apisv1alpha2.ResourceSchemaStorage{CRD: &apisv1alpha2.ResourceSchemaStorageCRD{}}},
		}},
	}
}

// sharingExport exports a kind, under the name of its plural.
func sharingExport(t *testing.T, ws *framework.Workspace, kind string, claims ...apisv1alpha2.PermissionClaim) sharedAPI {
	t.Helper()
	sharedAPI{Workspace: ws}.addSchema(t, sharingSchema("v1", kind, 10))
	export, err := ws.KCP(framework.Admin).ApisV1alpha2().APIExports().Create(t.Context(), sharingExportOf(kind, claims...), metav1.CreateOptions{})
	framework.NoError(t, err, "create the export")
	framework.WantEqual(t, "the length of its identity", len(export.Status.IdentityHash), 64)
	return sharedAPI{Workspace: ws, export: export.Name, identity: export.Status.IdentityHash}
}

func (a sharedAPI) addSchema(t *testing.T, s *apisv1alpha1.APIResourceSchema) {
	t.Helper()
	_, err := a.KCP(framework.Admin).ApisV1alpha1().APIResourceSchemas().Create(t.Context(), s, metav1.CreateOptions{})
	framework.NoError(t, err, "create the schema %s", s.Name)
}

func (a sharedAPI) edit(t *testing.T, change func(*apisv1alpha2.APIExport)) {
	t.Helper()
	exports := a.KCP(framework.Admin).ApisV1alpha2().APIExports()
	export, err := exports.Get(t.Context(), a.export, metav1.GetOptions{})
	framework.NoError(t, err, "get the export")
	change(export)
	_, err = exports.Update(t.Context(), export, metav1.UpdateOptions{})
	framework.NoError(t, err, "update the export")
}

func (a sharedAPI) tryBind(t *testing.T, ws *framework.Workspace, user framework.User, name string, claims ...apisv1alpha2.AcceptablePermissionClaim) (*apisv1alpha2.APIBinding, error) {
	return ws.KCP(user).ApisV1alpha2().APIBindings().Create(t.Context(), &apisv1alpha2.APIBinding{
		ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec: apisv1alpha2.APIBindingSpec{
			Reference: apisv1alpha2.BindingReference{Export: &apisv1alpha2.ExportBindingReference{Path: a.Path, Name: a.export}}, PermissionClaims: claims,
		},
	}, metav1.CreateOptions{})
}

// bind names the binding after the export, and wants the create's own answer to be Bound.
func (a sharedAPI) bind(t *testing.T, ws *framework.Workspace, claims ...apisv1alpha2.AcceptablePermissionClaim) *apisv1alpha2.APIBinding {
	t.Helper()
	binding, err := a.tryBind(t, ws, framework.Admin, a.export, claims...)
	framework.NoError(t, err, "bind %s in %s", a.export, ws.Path)
	framework.WantEqual(t, fmt.Sprintf("the phase, with the conditions %v", binding.Status.Conditions), binding.Status.Phase, apisv1alpha2.APIBindingPhaseBound)
	return binding
}

// consumer makes a sibling on the provider's shard, and binds the export there.
func (a sharedAPI) consumer(t *testing.T, claims ...apisv1alpha2.AcceptablePermissionClaim) *framework.Workspace {
	t.Helper()
	ws := a.Server.NewWorkspace(t, framework.OnShard(a.Shard))
	a.bind(t, ws, claims...)
	return ws
}

// endpoint is for one cluster, or "*", on the provider's shard.
func (a sharedAPI) endpoint(user framework.User, cluster string) *rest.Config {
	return a.endpointAt(a.Owner(), user, cluster)
}

func (a sharedAPI) endpointAt(shard *framework.Server, user framework.User, cluster string) *rest.Config {
	config := shard.Config(user)
	config.Host += "/services/apiexport/" + a.ID + "/" + a.export + "/clusters/" + cluster
	return config
}

func (a sharedAPI) kube(cluster string) kubernetes.Interface {
	return kubernetes.NewForConfigOrDie(a.endpoint(framework.Admin, cluster))
}

func sharingCartsAt(config *rest.Config) dynamic.ResourceInterface {
	return dynamic.NewForConfigOrDie(config).Resource(sharingCarts).Namespace("default")
}

func sharingCartsIn(ws *framework.Workspace) dynamic.ResourceInterface {
	return sharingCartsAt(ws.Config(framework.Admin))
}

func sharingCart(name string, size int64) *unstructured.Unstructured {
	return &unstructured.Unstructured{Object: map[string]any{
		"apiVersion": sharingGroup + "/v1", "kind": "Cart", "metadata": map[string]any{"name": name}, "spec": map[string]any{"size": size},
	}}
}

func sharingTryCart(t *testing.T, carts dynamic.ResourceInterface, name string, size int64) error {
	_, err := carts.Create(t.Context(), sharingCart(name, size), metav1.CreateOptions{})
	return err
}

func sharingAddCart(t *testing.T, ws *framework.Workspace, name string) {
	t.Helper()
	framework.NoError(t, sharingTryCart(t, sharingCartsIn(ws), name, 1), "create the cart %s in %s", name, ws.Path)
}

// sharingNames lists a page of one object at a time, and sorts the names.
func sharingNames(t *testing.T, objects dynamic.ResourceInterface) (names []string) {
	t.Helper()
	for options := (metav1.ListOptions{Limit: 1}); ; {
		page, err := objects.List(t.Context(), options)
		framework.NoError(t, err, "list")
		for _, item := range page.Items {
			names = append(names, item.GetName())
		}
		if options.Continue = page.GetContinue(); options.Continue == "" {
			slices.Sort(names)
			return names
		}
	}
}

func sharingCreateCRD(t *testing.T, ws *framework.Workspace) (*apiextensionsv1.CustomResourceDefinition, error) {
	return sharingCRDs(ws).Create(t.Context(), &apiextensionsv1.CustomResourceDefinition{
		ObjectMeta: metav1.ObjectMeta{Name: sharingCarts.GroupResource().String()},
		Spec: apiextensionsv1.CustomResourceDefinitionSpec{
			Group: sharingGroup, Scope: apiextensionsv1.NamespaceScoped, Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: "carts", Kind: "Cart"},
			Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{Name: "v1", Served: true, Storage: true, Schema: &apiextensionsv1.CustomResourceValidation{
				OpenAPIV3Schema: &apiextensionsv1.JSONSchemaProps{Type: "object", XPreserveUnknownFields: ptr.To(true)},
			}}},
		},
	}, metav1.CreateOptions{})
}

func sharingCRDs(ws *framework.Workspace) crdclient.CustomResourceDefinitionInterface {
	return crdclient.NewForConfigOrDie(ws.Config(framework.Admin)).CustomResourceDefinitions()
}

// sharingState is a condition's reason or, if it has none, its status.
func sharingState(all kcpconditions.Conditions, t kcpconditions.ConditionType) string {
	for _, c := range all {
		if c.Type == t && c.Reason != "" {
			return c.Reason
		} else if c.Type == t {
			return string(c.Status)
		}
	}
	return ""
}

func sharingAwait(t *testing.T, ws *framework.Workspace, binding string, condition kcpconditions.ConditionType, state string) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("%s of the binding %s is %s", condition, binding, state), func() error {
		b, err := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings().Get(t.Context(), binding, metav1.GetOptions{})
		if err == nil && sharingState(b.Status.Conditions, condition) != state {
			err = fmt.Errorf("its conditions are %v", b.Status.Conditions)
		}
		return err
	})
}

func sharingAnswer(t *testing.T, ws *framework.Workspace, binding string, claims ...apisv1alpha2.AcceptablePermissionClaim) {
	t.Helper()
	bindings := ws.KCP(framework.Admin).ApisV1alpha2().APIBindings()
	framework.NoError(t, retry.RetryOnConflict(retry.DefaultRetry, func() error {
		b, err := bindings.Get(t.Context(), binding, metav1.GetOptions{})
		if err == nil {
			b.Spec.PermissionClaims = claims
			_, err = bindings.Update(t.Context(), b, metav1.UpdateOptions{})
		}
		return err
	}), "answer the claims")
}

// sharingWantEnd wants a watch to end without showing another object.
func sharingWantEnd(t *testing.T, w watch.Interface) {
	t.Helper()
	select {
	case event, open := <-w.ResultChan():
		if open && event.Type != watch.Error {
			t.Fatalf("the watch went on with %s %v", event.Type, event.Object)
		}
	case <-time.After(framework.Timeout):
		t.Fatal("the watch is still open")
	}
}
