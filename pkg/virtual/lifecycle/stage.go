// Package lifecycle is the virtual workspaces of initializers and terminators.
// Each shows a type's controller the clusters that wait for it, lets it work inside
// them, and lets it strike out its own name.
package lifecycle

import (
	"errors"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/identity"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

type (
	logicalCluster = corev1alpha1.LogicalCluster
	typeSpec       = tenancyv1alpha1.WorkspaceTypeSpec
)

// A Stage is one end of a workspace's life. The two differ in names only.
type Stage struct {
	// Service is the segment after /services.
	Service string
	Type    tenancyv1alpha1.VirtualWorkspaceType
	// Wanted reports whether a type has a controller for this stage.
	Wanted func(*typeSpec) bool

	verb, noun  string
	phase       corev1alpha1.LogicalClusterPhaseType
	permissions func(*typeSpec) []rbacv1.PolicyRule
	// names returns those that a cluster started with, and those that are left.
	names  func(*logicalCluster) (all, pending []string)
	strike func(lc *logicalCluster, name string)
}

// Initializing is the stage before a workspace is Ready.
var Initializing = &Stage{
	Service: "initializingworkspaces", Type: tenancyv1alpha1.VirtualWorkspaceTypeInitializing,
	verb: "initialize", noun: "initializer", phase: corev1alpha1.LogicalClusterPhaseInitializing,
	Wanted:      func(spec *typeSpec) bool { return spec.Initializer },
	permissions: func(spec *typeSpec) []rbacv1.PolicyRule { return spec.InitializerPermissions },
	names: func(lc *logicalCluster) (all, pending []string) {
		return texts(lc.Spec.Initializers), texts(lc.Status.Initializers)
	},
	strike: func(lc *logicalCluster, name string) { lc.Status.Initializers = without(lc.Status.Initializers, name) },
}

// Terminating is the stage before a deleted workspace loses its content.
var Terminating = &Stage{
	Service: "terminatingworkspaces", Type: tenancyv1alpha1.VirtualWorkspaceTypeTerminating,
	verb: "terminate", noun: "terminator", phase: corev1alpha1.LogicalClusterPhaseTerminating,
	Wanted:      func(spec *typeSpec) bool { return spec.Terminator },
	permissions: func(spec *typeSpec) []rbacv1.PolicyRule { return spec.TerminatorPermissions },
	names: func(lc *logicalCluster) (all, pending []string) {
		return texts(lc.Spec.Terminators), texts(lc.Status.Terminators)
	},
	strike: func(lc *logicalCluster, name string) { lc.Status.Terminators = without(lc.Status.Terminators, name) },
}

// Stages are both, in order.
var Stages = []*Stage{Initializing, Terminating}

// URL is the endpoint for an initializer or terminator, on the shard at base.
func (s *Stage) URL(base, name string) string {
	return strings.TrimRight(base, "/") + "/services/" + s.Service + "/" + name
}

// Mandate is the rights of a type's controller inside a cluster that waits for
// it: the type's permissions, used as agent, or else the creator's own.
func (s *Stage) Mandate(spec *typeSpec, lc *logicalCluster, agent user.Info) (*authz.Mandate, error) {
	cluster := logicalcluster.From(lc)
	if rules := s.permissions(spec); len(rules) > 0 {
		return authz.MandateWithin(agent, cluster, rules), nil
	}
	if lc.Spec.CreatedBy == nil {
		return nil, errors.New("the workspace has no creator to act as; give its type " + s.noun + "Permissions")
	}
	return authz.MandateAs(identity.Recorded(lc.Spec.CreatedBy), cluster), nil
}

func (s *Stage) waits(lc *logicalCluster, name string) bool {
	if lc.Status.Phase != s.phase {
		return false
	}
	_, pending := s.names(lc)
	return slices.Contains(pending, name)
}

func texts[T ~string](names []T) []string {
	plain := make([]string, len(names))
	for i, name := range names {
		plain[i] = string(name)
	}
	return plain
}

func without[T ~string](names []T, name string) []T {
	return slices.DeleteFunc(slices.Clone(names), func(other T) bool { return string(other) == name })
}
