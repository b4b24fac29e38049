package rbac

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apiserver/pkg/authentication/serviceaccount"
	"k8s.io/apiserver/pkg/authentication/user"

	"arbor.dev/arbor/pkg/identity"
)

// Policy is the roles and bindings of one scope: a workspace as a whole, or one
// of its namespaces. Fill it, then only read it.
type Policy struct {
	clusterRoles map[string]*rbacv1.ClusterRole
	roles        map[string][]rbacv1.PolicyRule
	bindings     []binding

	// Aggregation draws on the bootstrap roles, so it is kept for one edition of them.
	mu         sync.Mutex
	bootstrap  *Policy
	aggregated map[string][]rbacv1.PolicyRule
}

type binding struct {
	role rbacv1.RoleRef
	// accounts are user names, as a resident ServiceAccount has them.
	users, groups, accounts []string
	reason                  string
}

// AddClusterRole adds a role to a workspace's policy.
func (p *Policy) AddClusterRole(role *rbacv1.ClusterRole) {
	if p.clusterRoles == nil {
		p.clusterRoles = map[string]*rbacv1.ClusterRole{}
	}
	kept := &rbacv1.ClusterRole{Rules: role.Rules, AggregationRule: role.AggregationRule}
	kept.Name, kept.Labels = role.Name, role.Labels
	p.clusterRoles[role.Name] = kept
}

// OtherAggregated counts the workspace's aggregated ClusterRoles, but for the one of this name.
func (p *Policy) OtherAggregated(name string) (n int) {
	for _, role := range p.clusterRoles {
		if role.AggregationRule != nil && role.Name != name {
			n++
		}
	}
	return n
}

// AddRole adds a role to a namespace's policy.
func (p *Policy) AddRole(role *rbacv1.Role) {
	if p.roles == nil {
		p.roles = map[string][]rbacv1.PolicyRule{}
	}
	p.roles[role.Name] = role.Rules
}

// AddClusterRoleBinding adds a binding to a workspace's policy.
func (p *Policy) AddClusterRoleBinding(b *rbacv1.ClusterRoleBinding) {
	p.bind(fmt.Sprintf("ClusterRoleBinding %q", b.Name), "", b.RoleRef, b.Subjects)
}

// AddRoleBinding adds a binding to a namespace's policy.
func (p *Policy) AddRoleBinding(b *rbacv1.RoleBinding) {
	p.bind(fmt.Sprintf("RoleBinding %q", b.Namespace+"/"+b.Name), b.Namespace, b.RoleRef, b.Subjects)
}

func (p *Policy) bind(title, namespace string, role rbacv1.RoleRef, subjects []rbacv1.Subject) {
	b := binding{role: role, reason: fmt.Sprintf("RBAC: allowed by %s of %s %q", title, role.Kind, role.Name)}
	for _, subject := range subjects {
		switch subject.Kind {
		case rbacv1.UserKind:
			b.users = append(b.users, subject.Name)
		case rbacv1.GroupKind:
			b.groups = append(b.groups, subject.Name)
		case rbacv1.ServiceAccountKind:
			if subject.Namespace == "" {
				subject.Namespace = namespace
			}
			b.accounts = append(b.accounts, serviceaccount.MakeUsername(subject.Namespace, subject.Name))
		}
	}
	p.bindings = append(p.bindings, b)
}

func (b *binding) names(subject identity.Subject) bool {
	if subject.Name != "" && slices.Contains(b.users, subject.Name) {
		return true
	}
	if subject.Resident && slices.Contains(b.accounts, subject.Name) {
		return true
	}
	return slices.ContainsFunc(b.groups, func(group string) bool { return slices.Contains(subject.Groups, group) })
}

// View is all the RBAC that bears on a request.
type View struct {
	// Bootstrap is the policy of system:admin. Its roles can be bound from any
	// workspace, and its bindings hold in all.
	Bootstrap *Policy
	Workspace *Policy
	// Namespace is nil for a request outside namespaces.
	Namespace *Policy
}

// Grants yields the rules of each role that the subject is bound to, with the
// reason to give when they allow a request. More bindings to a role do not repeat it.
func (v View) Grants(subject identity.Subject) iter.Seq2[[]rbacv1.PolicyRule, string] {
	return func(yield func([]rbacv1.PolicyRule, string) bool) {
		grants := func(view View, policy *Policy, subject identity.Subject) bool {
			seen := map[rbacv1.RoleRef]bool{}
			for i := range policy.bindings {
				if b := &policy.bindings[i]; b.names(subject) && !seen[b.role] {
					seen[b.role] = true
					if rules, _ := view.Rules(b.role); !yield(rules, b.reason) {
						return false
					}
				}
			}
			return true
		}
		if !grants(v, v.Workspace, subject) || (v.Namespace != nil && !grants(v, v.Namespace, subject)) {
			return
		}
		// A workspace cannot redefine the roles behind bootstrap bindings.
		grants(View{Bootstrap: v.Bootstrap, Workspace: v.Bootstrap}, v.Bootstrap, everywhere(subject))
	}
}

// everywhere is the subject for bootstrap bindings. A ServiceAccount's name and
// groups mean something in its own workspace only, and a stranger who has been
// let in needs discovery like anyone else.
func everywhere(subject identity.Subject) identity.Subject {
	if subject.Resident || subject.Stranger {
		return identity.Subject{Groups: []string{user.AllAuthenticated}}
	}
	return subject
}

// Rules returns the rules of a role, and whether it exists. A workspace's own
// ClusterRole hides a bootstrap role of the same name.
func (v View) Rules(ref rbacv1.RoleRef) ([]rbacv1.PolicyRule, bool) {
	if ref.Kind == "Role" {
		if v.Namespace == nil {
			return nil, false
		}
		rules, ok := v.Namespace.roles[ref.Name]
		return rules, ok
	}
	role := v.Workspace.clusterRoles[ref.Name]
	if role == nil {
		role = v.Bootstrap.clusterRoles[ref.Name]
	}
	switch {
	case role == nil:
		return nil, false
	case role.AggregationRule == nil:
		return role.Rules, true
	case len(v.Workspace.clusterRoles) == 0:
		return v.Bootstrap.aggregate(role, v.Bootstrap), true
	default:
		return v.Workspace.aggregate(role, v.Bootstrap), true
	}
}

// aggregate works an aggregated role out instead of trusting its stored rules,
// so that a change to one of its sources holds from the next request on.
func (p *Policy) aggregate(role *rbacv1.ClusterRole, bootstrap *Policy) []rbacv1.PolicyRule {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bootstrap != bootstrap {
		p.bootstrap, p.aggregated = bootstrap, map[string][]rbacv1.PolicyRule{}
	}
	rules, ok := p.aggregated[role.Name]
	if !ok {
		candidates := map[string]*rbacv1.ClusterRole{}
		maps.Copy(candidates, bootstrap.clusterRoles)
		maps.Copy(candidates, p.clusterRoles)
		rules = Aggregate(role, candidates)
		p.aggregated[role.Name] = rules
	}
	return rules
}
