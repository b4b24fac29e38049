package manifests

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/inprocess"
	"arbor.dev/arbor/sdk/client"
)

const fieldManager = "arbor-manifests"

var (
	// agent applies the manifests of a type that has initializerPermissions.
	agent = &user.DefaultInfo{Name: "system:arbor:manifests"}

	readRules = []rbacv1.PolicyRule{{APIGroups: []string{"*"}, Resources: []string{"*"}, Verbs: []string{"get"}}}
)

// applier makes ordinary requests in one cluster, so they are authorized,
// admitted and audited like anybody's.
type applier struct {
	// writer has the type's rights. reader serves the applier alone: what it gets is never shown.
	writer, reader rest.Interface
	resources      map[schema.GroupVersionKind]metav1.APIResource
}

func newApplier(handler http.Handler, cluster logicalcluster.Name, mandate *authz.Mandate) (a *applier, err error) {
	a = &applier{resources: map[schema.GroupVersionKind]metav1.APIResource{}}
	if a.writer, err = clientUnder(mandate, handler, cluster); err == nil {
		a.reader, err = clientUnder(authz.MandateWithin(agent, cluster, readRules), handler, cluster)
	}
	return a, err
}

func clientUnder(mandate *authz.Mandate, handler http.Handler, cluster logicalcluster.Name) (rest.Interface, error) {
	mandated := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		handler.ServeHTTP(w, req.WithContext(authz.WithMandate(req.Context(), mandate)))
	})
	arbor, err := client.New(inprocess.Config(mandated, mandate.User()))
	if err != nil {
		return nil, err
	}
	return arbor.Cluster(cluster.Path()).RESTClient(), nil
}

func pathOf(version schema.GroupVersion) string {
	if version.Group == "" {
		return "/api/" + version.Version
	}
	return "/apis/" + version.String()
}

// resourceOf asks discovery again for each new kind, which an earlier manifest may have defined.
func (a *applier) resourceOf(ctx context.Context, kind schema.GroupVersionKind) (metav1.APIResource, error) {
	if resource, known := a.resources[kind]; known {
		return resource, nil
	}
	var list metav1.APIResourceList
	if err := read(ctx, a.reader.Get().AbsPath(pathOf(kind.GroupVersion())), &list); err != nil && !apierrors.IsNotFound(err) {
		return metav1.APIResource{}, err
	}
	for _, resource := range list.APIResources {
		if resource.Kind == kind.Kind && !strings.Contains(resource.Name, "/") {
			a.resources[kind] = resource
			return resource, nil
		}
	}
	return metav1.APIResource{}, apierrors.NewBadRequest(fmt.Sprintf("the workspace serves no kind %q in %s; check the spelling, or add its CRD", kind.Kind, kind.GroupVersion()))
}

func read(ctx context.Context, req *rest.Request, into any) error {
	data, err := req.Do(ctx).Raw()
	if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}

// apply uses server-side apply, so that a mended manifest replaces what an earlier
// attempt left. Rights that allow no patch still do for objects that are new.
func (a *applier) apply(ctx context.Context, m manifest) error {
	kind := m.GroupVersionKind()
	resource, err := a.resourceOf(ctx, kind)
	if err != nil {
		return err
	}
	namespace := ""
	if resource.Namespaced {
		namespace = cmp.Or(m.GetNamespace(), metav1.NamespaceDefault)
	}
	m.SetNamespace(namespace)
	if faults := slices.Concat(rest.IsValidPathSegmentName(namespace), rest.IsValidPathSegmentName(m.GetName())); len(faults) > 0 {
		return apierrors.NewBadRequest("a name or namespace " + faults[0])
	}
	body, err := m.MarshalJSON()
	if err != nil {
		return err
	}
	at := func(req *rest.Request) *rest.Request {
		return req.AbsPath(pathOf(kind.GroupVersion())).NamespaceIfScoped(namespace, resource.Namespaced).Resource(resource.Name)
	}
	write := func(req *rest.Request) error {
		return at(req).Param("fieldManager", fieldManager).Param("fieldValidation", metav1.FieldValidationStrict).Body(body).Do(ctx).Error()
	}

	refusal := write(a.writer.Patch(types.ApplyPatchType).Name(m.GetName()).Param("force", "true"))
	if !apierrors.IsForbidden(refusal) {
		return refusal
	}
	err = write(a.writer.Post().SetHeader("Content-Type", "application/json"))
	if !apierrors.IsAlreadyExists(err) {
		return err
	}
	var existing unstructured.Unstructured
	if err := read(ctx, at(a.reader.Get()).Name(m.GetName()), &existing); err != nil {
		return err
	}
	if madeFrom(m, &existing) {
		return nil
	}
	return refusal
}

// madeFrom reports whether an earlier attempt made the object, from a manifest that said no less.
func madeFrom(m manifest, existing *unstructured.Unstructured) bool {
	ours := slices.ContainsFunc(existing.GetManagedFields(), func(entry metav1.ManagedFieldsEntry) bool { return entry.Manager == fieldManager })
	return ours && equality.Semantic.DeepDerivative(m.Object, existing.Object)
}
