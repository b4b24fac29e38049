// Package apis holds the kinds of apis.kcp.io. Whatever takes more than the
// object itself to decide is in pkg/sharing.
package apis

import (
	"context"
	"errors"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/util/dryrun"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
	"arbor.dev/arbor/staging/multicluster"
)

// The group's kinds.
type (
	Schema  = apisv1alpha1.APIResourceSchema
	Export  = apisv1alpha2.APIExport
	Binding = apisv1alpha2.APIBinding
	Slice   = apisv1alpha1.APIExportEndpointSlice
)

var (
	specPath   = field.NewPath("spec")
	categories = []string{"kcp"}
)

// Stores are the group's stores.
type Stores struct {
	Schemas  *registry.Store[*Schema]
	Exports  *registry.Store[*Export]
	Bindings *registry.Store[*Binding]
	Slices   *registry.Store[*Slice]
}

// Install adds the group's kinds. builtIn reports the groups that no schema can have.
func Install(r *registry.Registry, builtIn func(group string) bool) (*Stores, error) {
	var (
		s    Stores
		errs [4]error
	)
	// The version that is added first is the preferred one.
	s.Exports, errs[0] = registry.Add(r, exportKind(builtIn))
	s.Bindings, errs[1] = registry.Add(r, bindingKind)
	s.Schemas, errs[2] = registry.Add(r, schemaKind(builtIn))
	s.Slices, errs[3] = registry.Add(r, sliceKind)
	return &s, errors.Join(errs[:]...)
}

// serverStatus is a status subresource that can be read, and sent back unchanged.
func serverStatus[T registry.Object, S any](status func(T) *S) *registry.Status[T] {
	return &registry.Status[T]{
		Copy: func(to, from T) { *status(to) = *status(from) },
		Validate: func(_ context.Context, obj, old T) field.ErrorList {
			if equality.Semantic.DeepEqual(status(obj), status(old)) {
				return nil
			}
			return field.ErrorList{field.Forbidden(field.NewPath("status"), "is written by the server alone; change the spec instead")}
		},
	}
}

func conditionColumn[T registry.Object](name, description string, t conditions.ConditionType, of func(T) conditions.Conditions) registry.Column[T] {
	return registry.Column[T]{Name: name, Description: description, Cell: func(obj T) any {
		if c := of(obj).Get(t); c != nil {
			return string(c.Status)
		}
		return ""
	}}
}

func validateText(path *field.Path, value string, check func(string) []string) field.ErrorList {
	if value == "" {
		return field.ErrorList{field.Required(path, "")}
	}
	if problems := check(value); len(problems) > 0 {
		return field.ErrorList{field.Invalid(path, value, strings.Join(problems, "; "))}
	}
	return nil
}

// ValidateReference checks the form of a reference to an export, whose name is at namePath.
func ValidateReference(workspace, name string, path, namePath *field.Path) field.ErrorList {
	errs := validateText(namePath, name, validation.IsDNS1123Subdomain)
	if p := logicalcluster.NewPath(workspace); !p.Empty() && (!p.IsValid() || p == logicalcluster.Wildcard) {
		errs = append(errs, field.Invalid(path.Child("path"), workspace, "must be a workspace path, such as root:acme"))
	}
	return errs
}

// ServeSettled has each write of a kind answered only after settle has run, and
// with the status that it left. The write stands whatever fails there: a
// controller does the rest.
func ServeSettled[T registry.Object](r *registry.Registry, objects *registry.Store[T], settle func(context.Context, keyspace.Ref) error) {
	r.Serve(apisv1alpha2.SchemeGroupVersion, objects.Location.Resource, &settledREST[T]{REST: objects.REST, objects: objects, settle: settle})
}

type settledREST[T registry.Object] struct {
	*registry.REST
	objects *registry.Store[T]
	settle  func(context.Context, keyspace.Ref) error
}

// Create implements rest.Creater.
func (r *settledREST[T]) Create(ctx context.Context, obj runtime.Object, validate rest.ValidateObjectFunc, options *metav1.CreateOptions) (runtime.Object, error) {
	created, err := r.REST.Create(ctx, obj, validate, options)
	if err != nil || dryrun.IsDryRun(options.DryRun) {
		return created, err
	}
	return r.settled(ctx, created.(T)), nil
}

// Update implements rest.Updater.
func (r *settledREST[T]) Update(ctx context.Context, name string, update rest.UpdatedObjectInfo, validateCreate rest.ValidateObjectFunc,
	validateUpdate rest.ValidateObjectUpdateFunc, mayCreate bool, options *metav1.UpdateOptions) (runtime.Object, bool, error) {
	updated, created, err := r.REST.Update(ctx, name, update, validateCreate, validateUpdate, mayCreate, options)
	if err != nil || dryrun.IsDryRun(options.DryRun) {
		return updated, created, err
	}
	return r.settled(ctx, updated.(T)), created, nil
}

func (r *settledREST[T]) settled(ctx context.Context, written T) T {
	cluster, _ := multicluster.ClusterFrom(ctx)
	ref := keyspace.Ref{Cluster: cluster, Name: written.GetName()}
	var latest T
	err := r.settle(ctx, ref)
	if err == nil {
		latest, err = r.objects.Get(ctx, ref)
	}
	if err != nil {
		klog.FromContext(ctx).V(2).Info("Answering before an object is settled", "resource", r.objects.Location.Resource, "object", ref, "err", err)
	}
	if err != nil || latest.GetUID() != written.GetUID() {
		return written
	}
	return latest
}
