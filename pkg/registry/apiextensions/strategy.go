package apiextensions

import (
	"context"
	"fmt"
	"slices"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/staging/multicluster"
)

// The limits of one workspace, which bound its discovery and OpenAPI documents.
// Concurrent requests may each pass them by one CRD.
const (
	maxCRDs           = 2_000
	maxWorkspaceBytes = 64 << 20
)

var specPath = field.NewPath("spec")

// rules are what a workspace asks of a CRD beyond Kubernetes' validation.
type rules struct {
	store   *Store
	builtIn func(group string) bool
}

// validate calls upstream only for a CRD within the limits, since that compiles every rule.
func (r rules) validate(ctx context.Context, crd *CRD, upstream func() field.ErrorList) field.ErrorList {
	var spec dynamic.Spec
	if err := apiextensionsv1.Convert_apiextensions_CustomResourceDefinitionSpec_To_v1_CustomResourceDefinitionSpec(crd.Spec.DeepCopy(), &spec, nil); err != nil {
		return field.ErrorList{field.InternalError(specPath, err)}
	}
	if errs := append(dynamic.ValidateLimits(&spec, specPath), r.validateRoom(ctx, crd.Name, spec.Size())...); len(errs) > 0 {
		return errs
	}
	if spec.Group == "" {
		// Upstream says that it is missing, which helps more than that it is the core group.
		return upstream()
	}
	return append(dynamic.ValidateForWorkspace(&spec, r.builtIn, specPath), upstream()...)
}

func (r rules) validateRoom(ctx context.Context, name string, bytes int) field.ErrorList {
	cluster, _ := multicluster.ClusterFrom(ctx)
	ws, err := r.store.workspaces.Get(ctx, cluster, "")
	if err != nil {
		return field.ErrorList{field.InternalError(specPath, err)}
	}
	return roomFor(ws.records, name, bytes)
}

func roomFor(records []*record, name string, bytes int) field.ErrorList {
	total := bytes
	exists := false
	for _, other := range records {
		switch {
		case other.name != name:
			total += other.specBytes
		case bytes <= other.specBytes:
			return nil
		default:
			exists = true
		}
	}
	if !exists && len(records) >= maxCRDs {
		return field.ErrorList{field.Forbidden(specPath, fmt.Sprintf("the workspace has %d CRDs, which is the limit; delete some, or use another workspace", len(records)))}
	}
	if total > maxWorkspaceBytes {
		return field.ErrorList{field.Forbidden(specPath, fmt.Sprintf(
			"the workspace's CRDs would have %d bytes, and the limit is %d; delete some, or use another workspace", total, maxWorkspaceBytes))}
	}
	return nil
}

// stamp is for dry runs and for validating admission, which see the object before storage does.
func stamp(ctx context.Context, obj runtime.Object) {
	if cluster, ok := multicluster.ClusterFrom(ctx); ok {
		multicluster.Stamp(obj.(*CRD), cluster)
	}
}

type createStrategy struct {
	rest.RESTCreateStrategy
	rules rules
}

func (s createStrategy) PrepareForCreate(ctx context.Context, obj runtime.Object) {
	s.RESTCreateStrategy.PrepareForCreate(ctx, obj)
	stamp(ctx, obj)
}

func (s createStrategy) Validate(ctx context.Context, obj runtime.Object) field.ErrorList {
	return s.rules.validate(ctx, obj.(*CRD), func() field.ErrorList { return s.RESTCreateStrategy.Validate(ctx, obj) })
}

type updateStrategy struct {
	rest.RESTUpdateStrategy
	rules rules
}

func (s updateStrategy) PrepareForUpdate(ctx context.Context, obj, old runtime.Object) {
	s.RESTUpdateStrategy.PrepareForUpdate(ctx, obj, old)
	stamp(ctx, obj)
}

func (s updateStrategy) ValidateUpdate(ctx context.Context, obj, old runtime.Object) field.ErrorList {
	upstream := func() field.ErrorList { return s.RESTUpdateStrategy.ValidateUpdate(ctx, obj, old) }
	if obj.(*CRD).Generation == old.(*CRD).Generation {
		// A spec from before a limit or a built-in group must not pin a finalizer.
		return upstream()
	}
	return s.rules.validate(ctx, obj.(*CRD), upstream)
}

// statusStrategy undoes changes to what decides whether, and as what, a CRD is
// served. In Kubernetes controllers do that a moment later.
type statusStrategy struct{ rest.RESTUpdateStrategy }

func (s statusStrategy) PrepareForUpdate(ctx context.Context, obj, old runtime.Object) {
	s.RESTUpdateStrategy.PrepareForUpdate(ctx, obj, old)
	stamp(ctx, obj)
	crd, before := obj.(*CRD), old.(*CRD)
	crd.Status.AcceptedNames = before.Status.AcceptedNames
	isOwn := func(c condition) bool {
		return c.Type == apiextensions.NamesAccepted || c.Type == apiextensions.Established
	}
	own := slices.DeleteFunc(slices.Clone(before.Status.Conditions), func(c condition) bool { return !isOwn(c) })
	var conditions []condition
	for _, c := range crd.Status.Conditions {
		switch {
		case !isOwn(c):
			conditions = append(conditions, c)
		case len(own) > 0:
			conditions, own = append(conditions, own[0]), own[1:]
		}
	}
	crd.Status.Conditions = append(conditions, own...)
}

// serverStrategy is how the server itself updates: metadata and status in one write.
type serverStrategy struct{ rest.RESTUpdateStrategy }

func (serverStrategy) PrepareForUpdate(context.Context, runtime.Object, runtime.Object) {}

func (serverStrategy) ValidateUpdate(context.Context, runtime.Object, runtime.Object) field.ErrorList {
	return nil
}

func (serverStrategy) WarningsOnUpdate(context.Context, runtime.Object, runtime.Object) []string {
	return nil
}
