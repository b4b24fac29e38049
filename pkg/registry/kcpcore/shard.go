package kcpcore

import (
	"context"
	"errors"
	"net/url"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/admission/owned"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

type shard = corev1alpha1.Shard

var shardKind = registry.Kind[*shard]{
	Resource:       corev1alpha1.SchemeGroupVersion.WithResource("shards"),
	New:            func() *shard { return &shard{} },
	NewList:        func() runtime.Object { return &corev1alpha1.ShardList{} },
	Categories:     []string{"kcp"},
	RequireVersion: true,
	Admit: func(ctx context.Context, s *shard) error {
		if cluster, _ := multicluster.ClusterFrom(ctx); cluster != tree.Root {
			return apierrors.NewForbidden(corev1alpha1.Resource("shards"), s.Name, errors.New("shards exist in the workspace root only"))
		}
		return keepMembership(ctx, s, &shard{})
	},
	AdmitUpdate:   keepMembership,
	PrepareCreate: func(_ context.Context, s *shard) { completeShard(s) },
	PrepareUpdate: func(_ context.Context, s, _ *shard) { completeShard(s) },
	SpecChanged:   func(s, old *shard) bool { return !equality.Semantic.DeepEqual(s.Spec, old.Spec) },
	ValidateName:  apivalidation.NameIsDNSLabel,
	Validate:      validateShard,
	Status:        &registry.Status[*shard]{Copy: func(to, from *shard) { to.Status = from.Status }},
	Columns: []registry.Column[*shard]{
		registry.NameColumn[*shard](),
		{Name: "Status", Description: "Whether the root shard hears from this one, and whether it takes workspaces.", Cell: func(s *shard) any { return shardStatus(s) }},
		{Name: "Workspaces", Type: "integer", Description: "The number of workspaces on the shard.", Cell: func(s *shard) any { return int64(s.Workspaces()) }},
		{Name: "URL", Description: "Where other shards reach this one.", Cell: func(s *shard) any { return s.Spec.BaseURL }},
		{Name: "External URL", Wide: true, Description: "Where users reach it.", Cell: func(s *shard) any { return s.Spec.ExternalURL }},
		registry.AgeColumn[*shard](),
	},
}

func shardStatus(s *shard) string {
	status := "NotReady"
	switch {
	case !s.Joined():
		status = "Invited"
	case s.Status.Conditions.IsTrue(conditions.ReadyCondition):
		status = "Ready"
	}
	if s.Cordoned() {
		status += ",SchedulingDisabled"
	}
	return status
}

func completeShard(s *shard) {
	metav1.SetMetaDataLabel(&s.ObjectMeta, corev1alpha1.ShardNameLabel, s.Name)
	if s.Spec.ExternalURL == "" {
		s.Spec.ExternalURL = s.Spec.BaseURL
	}
	if s.Spec.VirtualWorkspaceURL == "" {
		s.Spec.VirtualWorkspaceURL = s.Spec.BaseURL
	}
}

// keepMembership keeps a stray `kubectl replace` from throwing a shard out, workspaces and all.
func keepMembership(_ context.Context, s, old *shard) error {
	var errs field.ErrorList
	for _, key := range []string{corev1alpha1.ShardKeyAnnotationKey, corev1alpha1.ShardCAAnnotationKey, corev1alpha1.ShardWorkspacesAnnotationKey} {
		value := s.Annotations[key]
		if errs = append(errs, owned.KeepValue(owned.AnnotationsPath.Key(key), &value, old.Annotations[key])...); value != "" {
			metav1.SetMetaDataAnnotation(&s.ObjectMeta, key, value)
		}
	}
	if len(errs) > 0 {
		return apierrors.NewInvalid(corev1alpha1.Kind("Shard"), s.Name, errs)
	}
	return nil
}

func validateShard(_ context.Context, s *shard) (errs field.ErrorList) {
	if _, invited := s.Annotations[corev1alpha1.ShardInvitationAnnotationKey]; invited && !s.Joined() && s.Spec == (corev1alpha1.ShardSpec{}) {
		return nil
	}
	check := func(name, value string) {
		if err := ValidateShardURL(value); err != nil {
			errs = append(errs, field.Invalid(specPath.Child(name), value, err.Error()))
		}
	}
	check("baseURL", s.Spec.BaseURL)
	check("externalURL", s.Spec.ExternalURL)
	check("virtualWorkspaceURL", s.Spec.VirtualWorkspaceURL)
	return errs
}

// ValidateShardURL checks one of a shard's URLs.
func ValidateShardURL(value string) error {
	u, err := url.Parse(value)
	if err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return errors.New("must be a URL such as https://arbor.example.com:6443, without user, query or fragment")
	}
	return nil
}
