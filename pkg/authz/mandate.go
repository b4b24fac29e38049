package authz

import (
	"context"
	"iter"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/authz/rbac"
	"arbor.dev/arbor/pkg/identity"
)

var discoveryRule = rbacv1.PolicyRule{Verbs: []string{"get"}, NonResourceURLs: []string{"/api", "/api/*", "/apis", "/apis/*", "/openapi", "/openapi/*"}}

// A Mandate lets one identity work in one cluster whose gate is closed to it,
// such as a workspace that waits for an initializer. It holds for every check of
// a request, those of admission too. In all other clusters the identity is nobody.
type Mandate struct {
	cluster logicalcluster.Name
	user    user.Info
	// rules replace the cluster's RBAC, unless nil.
	rules []rbacv1.PolicyRule
}

// MandateAs lets a user do what the cluster's RBAC allows them.
func MandateAs(u user.Info, cluster logicalcluster.Name) *Mandate {
	// These groups would pass checks that look no further than the group.
	groups := slices.DeleteFunc(slices.Clone(u.GetGroups()), func(group string) bool {
		return group == user.SystemPrivilegedGroup || group == identity.AdminGroup
	})
	plain := &user.DefaultInfo{Name: u.GetName(), UID: u.GetUID(), Groups: groups, Extra: u.GetExtra()}
	return &Mandate{cluster: cluster, user: identity.Confined(plain, cluster)}
}

// MandateWithin lets a user use discovery and do what the rules allow, whatever
// the cluster's RBAC says of them.
func MandateWithin(u user.Info, cluster logicalcluster.Name, rules []rbacv1.PolicyRule) *Mandate {
	m := MandateAs(u, cluster)
	m.rules = append(slices.Clip(rules), discoveryRule)
	return m
}

// User is who acts under the mandate.
func (m *Mandate) User() user.Info { return m.user }

type mandateKey struct{}

// WithMandate makes the mandate's identity the user of a request.
func WithMandate(ctx context.Context, m *Mandate) context.Context {
	return request.WithUser(context.WithValue(ctx, mandateKey{}, m), m.user)
}

// mandateFor returns nil for a question about anybody else, as a review may ask.
func mandateFor(ctx context.Context, cluster logicalcluster.Name, u user.Info) *Mandate {
	m, _ := ctx.Value(mandateKey{}).(*Mandate)
	if m == nil || m.cluster != cluster || u.GetName() != m.user.GetName() ||
		!slices.Equal(u.GetExtra()[identity.ScopesKey], m.user.GetExtra()[identity.ScopesKey]) {
		return nil
	}
	return m
}

// Grants is view.Grants for a user, with regard to the request's mandate.
func Grants(ctx context.Context, view rbac.View, cluster logicalcluster.Name, u user.Info) iter.Seq2[[]rbacv1.PolicyRule, string] {
	if m := mandateFor(ctx, cluster, u); m != nil && m.rules != nil {
		return func(yield func([]rbacv1.PolicyRule, string) bool) { yield(m.rules, mandateReason) }
	}
	return view.Grants(identity.In(u, cluster))
}

const mandateReason = "allowed by the permissions of the virtual workspace or built-in initializer"
