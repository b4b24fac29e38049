// Package environments serves the kinds of environments.arbor.dev.
package environments

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// Stores holds the group's stored kinds.
type Stores struct {
	Environments *registry.Store[*api.Environment]
	Templates    *registry.Store[*api.EnvironmentTemplate]
}

// Install adds the stored kinds. An Environment's spec is validated by its
// admission, which alone knows the defaults and which updates must pass regardless.
func Install(r *registry.Registry, sharedNamespace string) (s *Stores, err error) {
	s = &Stores{}
	r.AddTypes(api.SchemeGroupVersion, &api.EnvironmentContext{})
	if s.Environments, err = registry.Add(r, environments()); err != nil {
		return nil, err
	}
	s.Templates, err = registry.Add(r, templates(sharedNamespace))
	return s, err
}

type provisionerKey struct{}

// AsProvisioner marks a request that came through the provisioner's view.
func AsProvisioner(ctx context.Context) context.Context {
	return context.WithValue(ctx, provisionerKey{}, true)
}

// ByProvisioner reports whether a request has that mark.
func ByProvisioner(ctx context.Context) bool { return ctx.Value(provisionerKey{}) != nil }

func environments() registry.Kind[*api.Environment] {
	return registry.Kind[*api.Environment]{
		Resource:    api.SchemeGroupVersion.WithResource("environments"),
		New:         func() *api.Environment { return &api.Environment{} },
		NewList:     func() runtime.Object { return &api.EnvironmentList{} },
		Namespaced:  true,
		ShortNames:  []string{"env"},
		Default:     func(e *api.Environment) { e.Spec.DesiredStatus = cmp.Or(e.Spec.DesiredStatus, api.DesiredRunning) },
		SpecChanged: func(e, old *api.Environment) bool { return !equality.Semantic.DeepEqual(e.Spec, old.Spec) },
		Fields:      func(e *api.Environment) fields.Set { return fields.Set{"status.phase": string(e.Status.Phase)} },
		Columns:     environmentColumns(),
		Status: &registry.Status[*api.Environment]{
			Copy:     func(to, from *api.Environment) { to.Status = *from.Status.DeepCopy() },
			Admit:    admitStatus,
			Validate: validateStatus,
		},
	}
}

// admitStatus goes beyond RBAC, since anyone is admin at home, and the status
// decides what is installed and deleted on the compute cluster.
func admitStatus(ctx context.Context, e, old *api.Environment) error {
	e.Status.Owner = old.Status.Owner
	cluster, _ := multicluster.ClusterFrom(ctx)
	if u, ok := request.UserFrom(ctx); ByProvisioner(ctx) || (ok && identity.IsAdmin(u, cluster)) {
		return nil
	}
	return apierrors.NewForbidden(api.Resource("environments"), e.Name, errors.New("only the provisioner writes an Environment's status; to stop or start one, set spec.desiredStatus"))
}

func validateStatus(_ context.Context, e, _ *api.Environment) (errs field.ErrorList) {
	at, status := field.NewPath("status"), &e.Status
	if phases := []api.EnvironmentPhase{api.PhasePending, api.PhaseRunning, api.PhaseStopped, api.PhaseFailed}; status.Phase != "" && !slices.Contains(phases, status.Phase) {
		errs = append(errs, field.NotSupported(at.Child("phase"), status.Phase, phases))
	}
	for _, name := range []struct{ field, value string }{{"canonicalID", status.CanonicalID}, {"namespace", status.Namespace}} {
		if problems := validation.IsDNS1123Label(name.value); name.value != "" && len(problems) > 0 {
			errs = append(errs, field.Invalid(at.Child(name.field), name.value, problems[0]))
		}
	}
	return errs
}

func environmentColumns() []registry.Column[*api.Environment] {
	ref := func(e *api.Environment) *api.TemplateReference {
		return cmp.Or(e.Spec.TemplateRef, &api.TemplateReference{Name: "<none>", Path: "<none>"})
	}
	return []registry.Column[*api.Environment]{
		registry.NameColumn[*api.Environment](),
		{Name: "Template", Description: "The template's name.", Cell: func(e *api.Environment) any { return ref(e).Name }},
		{Name: "Image", Description: "The container image.", Cell: func(e *api.Environment) any { return e.Spec.Image }},
		{Name: "Desired", Description: "Whether it should run.", Cell: func(e *api.Environment) any { return string(e.Spec.DesiredStatus) }},
		{Name: "Phase", Description: "Whether it does.", Cell: func(e *api.Environment) any { return string(e.Status.Phase) }},
		registry.AgeColumn[*api.Environment](),
		{Name: "Template Path", Description: "The template's workspace.", Wide: true, Cell: func(e *api.Environment) any { return ref(e).Path }},
		{Name: "Owner", Description: "Who created it.", Wide: true, Cell: func(e *api.Environment) any { return e.Status.Owner.Name }},
		{Name: "DNS Name", Description: "Its name on the compute cluster.", Wide: true, Cell: func(e *api.Environment) any { return e.Status.DNSName }},
	}
}
