package kcpcore

import (
	"context"
	"errors"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

type logicalCluster = corev1alpha1.LogicalCluster

var (
	logicalClusters = corev1alpha1.Resource("logicalclusters")
	errLifecycle    = errors.New("a logical cluster comes and goes with its Workspace; create or delete that, in the parent")
)

var logicalClusterKind = registry.Kind[*logicalCluster]{
	Resource:       corev1alpha1.SchemeGroupVersion.WithResource(logicalClusters.Resource),
	New:            func() *logicalCluster { return &logicalCluster{} },
	NewList:        func() runtime.Object { return &corev1alpha1.LogicalClusterList{} },
	Categories:     []string{"kcp"},
	RequireVersion: true,
	SpecChanged:    func(lc, old *logicalCluster) bool { return !equality.Semantic.DeepEqual(lc.Spec, old.Spec) },
	Admit: func(_ context.Context, lc *logicalCluster) error {
		return apierrors.NewForbidden(logicalClusters, lc.Name, errLifecycle)
	},
	AdmitUpdate: admitLogicalClusterUpdate,
	Status: &registry.Status[*logicalCluster]{
		Copy:  func(to, from *logicalCluster) { to.Status = from.Status },
		Admit: admitLogicalClusterStatus,
	},
	Columns: []registry.Column[*logicalCluster]{
		registry.NameColumn[*logicalCluster](),
		{Name: "Phase", Description: "Where the workspace is in its life.", Cell: func(lc *logicalCluster) any { return string(lc.Status.Phase) }},
		{Name: "URL", Description: "Where the workspace is served.", Cell: func(lc *logicalCluster) any { return lc.Status.URL }},
		registry.AgeColumn[*logicalCluster](),
	},
}

func byAdmin(ctx context.Context) bool {
	u, ok := request.UserFrom(ctx)
	cluster, _ := multicluster.ClusterFrom(ctx)
	return ok && identity.IsAdmin(u, cluster)
}

func admitLogicalClusterUpdate(ctx context.Context, lc, old *logicalCluster) error {
	errs := owned.Keep(&lc.ObjectMeta, &old.ObjectMeta)
	if !equality.Semantic.DeepEqual(lc.Spec, old.Spec) {
		errs = append(errs, field.Forbidden(specPath, "is set by the server; leave it unchanged"))
	}
	const key = corev1alpha1.RequiredGroupsAnnotationKey
	if required := lc.Annotations[key]; required != old.Annotations[key] {
		if err := identity.ValidateRequiredGroups(required); err != nil {
			errs = append(errs, field.Invalid(owned.AnnotationsPath.Key(key), required, err.Error()))
		}
		if metav1.HasAnnotation(old.ObjectMeta, owned.FixedGroupsAnnotation) && !byAdmin(ctx) {
			errs = append(errs, field.Forbidden(owned.AnnotationsPath.Key(key),
				"was handed down by the parent workspace; only an administrator of the installation can change it"))
		}
	}
	if len(errs) > 0 {
		return apierrors.NewInvalid(corev1alpha1.Kind("LogicalCluster"), lc.Name, errs)
	}
	return nil
}

// admitLogicalClusterStatus lets an administrator strike out an initializer or
// terminator whose controller will never come, and allows nothing else.
func admitLogicalClusterStatus(ctx context.Context, lc, old *logicalCluster) error {
	allowed := old.Status.DeepCopy()
	if byAdmin(ctx) {
		allowed.Initializers = keepOnly(allowed.Initializers, lc.Status.Initializers)
		allowed.Terminators = keepOnly(allowed.Terminators, lc.Status.Terminators)
	}
	if equality.Semantic.DeepEqual(&lc.Status, allowed) {
		return nil
	}
	return apierrors.NewForbidden(logicalClusters, lc.Name, errors.New(
		"the server sets the status; an initializer or terminator removes its name at the URL in its WorkspaceType's status"))
}

func keepOnly[T comparable](all, kept []T) []T {
	return slices.DeleteFunc(all, func(item T) bool { return !slices.Contains(kept, item) })
}
