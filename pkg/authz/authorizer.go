// Package authz decides requests. A user must first be let into the workspace;
// then that workspace's own RBAC decides. Nothing is inherited from parents.
package authz

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/authz/rbac"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// noAccess is all that a caller without access learns, whatever the cause.
const noAccess = "the workspace does not exist, or you have no access to it"

var enterRequest = &authorizer.AttributesRecord{Verb: "access", Path: "/"}

// Authorizer decides requests to the cluster in the context.
type Authorizer struct {
	authorizer.Authorizer

	tree     tree.Directory
	policies *Policies
	ceiling  Ceiling
}

// A Ceiling has the last word on a request for a resource that a cluster's RBAC
// allows. It returns why not, or "".
type Ceiling func(ctx context.Context, cluster logicalcluster.Name, request authorizer.Attributes) (refusal string, err error)

// LimitWith sets the one ceiling. Call it before the server starts.
func (a *Authorizer) LimitWith(ceiling Ceiling) { a.ceiling = ceiling }

// New makes an authorizer.
func New(clusters tree.Directory, policies *Policies) *Authorizer {
	a := &Authorizer{tree: clusters, policies: policies}
	a.Authorizer = authorizer.AuthorizerFunc(a.authorize)
	return a
}

func (a *Authorizer) authorize(ctx context.Context, request authorizer.Attributes) (authorizer.Decision, string, error) {
	u := request.GetUser()
	switch {
	case !request.IsResourceRequest() && request.IsReadOnly() && address.RouteOf(request.GetPath()) == address.Public:
		return authorizer.DecisionAllow, "", nil
	case u == nil:
		return authorizer.DecisionNoOpinion, "no user", nil
	case identity.IsShardAdmin(u):
		return authorizer.DecisionAllow, "", nil
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	if refusal, err := a.enter(ctx, cluster, u); refusal != "" || err != nil {
		return authorizer.DecisionNoOpinion, refusal, err
	}
	allowed, reason, err := a.decide(ctx, cluster, request)
	if !allowed {
		return authorizer.DecisionNoOpinion, "", err
	}
	if a.ceiling != nil && request.IsResourceRequest() {
		if refusal, err := a.ceiling(ctx, cluster, request); refusal != "" || err != nil {
			return authorizer.DecisionNoOpinion, refusal, err
		}
	}
	return authorizer.DecisionAllow, reason, nil
}

// enter returns why the user may not enter the cluster, or "" if they may.
func (a *Authorizer) enter(ctx context.Context, name logicalcluster.Name, u user.Info) (string, error) {
	cluster := a.tree.Get(name)
	if cluster == nil {
		return noAccess, nil
	}
	if identity.IsAdmin(u, name) || mandateFor(ctx, name, u) != nil {
		return "", nil
	}
	subject := identity.In(u, name)
	if !subject.Resident {
		view, err := a.policies.View(ctx, name, "")
		if err != nil {
			return "", err
		}
		if allowed, _ := evaluate(view, subject, enterRequest); !allowed {
			return noAccess, nil
		}
	}
	if !identity.HasRequiredGroups(cluster.RequiredGroups, subject.Groups) {
		return fmt.Sprintf("workspace %s requires the groups %q (a,b;c means a and b, or c)", cluster.Path, cluster.RequiredGroups), nil
	}
	switch cluster.Phase {
	case corev1alpha1.LogicalClusterPhaseReady, corev1alpha1.LogicalClusterPhaseTerminating, corev1alpha1.LogicalClusterPhaseDeleting:
		return "", nil
	default:
		return fmt.Sprintf("workspace %s is %s, and opens when it is Ready", cluster.Path, cluster.Phase), nil
	}
}

// Allowed asks a cluster's RBAC alone, for a right such as `use` that is
// exercised from another workspace and so takes no access to this one.
func (a *Authorizer) Allowed(ctx context.Context, cluster logicalcluster.Name, request authorizer.Attributes) (bool, error) {
	if identity.IsShardAdmin(request.GetUser()) {
		return true, nil
	}
	allowed, _, err := a.decide(ctx, cluster, request)
	return allowed, err
}

func (a *Authorizer) decide(ctx context.Context, cluster logicalcluster.Name, request authorizer.Attributes) (bool, string, error) {
	if cluster == tree.Root && usesUniversal(request) {
		return true, "everyone may use the type universal", nil
	}
	if m := mandateFor(ctx, cluster, request.GetUser()); m != nil && m.rules != nil {
		return rbac.Allows(m.rules, request), mandateReason, nil
	}
	subject := identity.In(request.GetUser(), cluster)
	// A namespace's policy is loaded only if the workspace's does not settle the matter.
	for namespace := ""; ; namespace = request.GetNamespace() {
		view, err := a.policies.View(ctx, cluster, namespace)
		if err != nil {
			return false, "", err
		}
		if allowed, reason := evaluate(view, subject, request); allowed || namespace == request.GetNamespace() {
			return allowed, reason, nil
		}
	}
}

func usesUniversal(request authorizer.Attributes) bool {
	return request.GetVerb() == "use" && request.GetAPIGroup() == tenancyv1alpha1.GroupName &&
		request.GetResource() == "workspacetypes" && request.GetName() == string(tenancyv1alpha1.UniversalWorkspaceTypeName)
}

func evaluate(view rbac.View, subject identity.Subject, request authorizer.Attributes) (bool, string) {
	for rules, reason := range view.Grants(subject) {
		if rbac.Allows(rules, request) {
			return true, reason
		}
	}
	return false, ""
}
