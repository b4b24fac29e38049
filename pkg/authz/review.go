package authz

import (
	"context"

	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/staging/multicluster"
)

// maxListedBytes bounds a list of rules, in which aggregated roles can repeat the same ones.
const maxListedBytes = 3 << 20

// ForReviews is the authorizer for questions about a user whom the asker names.
// There, a ServiceAccount without an origin is one of the workspace that is asked.
func (a *Authorizer) ForReviews() authorizer.Authorizer {
	return authorizer.AuthorizerFunc(func(ctx context.Context, request authorizer.Attributes) (authorizer.Decision, string, error) {
		if u := request.GetUser(); u != nil && identity.IsServiceAccount(u) {
			if _, ok := identity.Origin(u); !ok {
				cluster, _ := multicluster.ClusterFrom(ctx)
				request = asUser{request, identity.WithOrigin(u, cluster)}
			}
		}
		return a.authorize(ctx, request)
	})
}

type asUser struct {
	authorizer.Attributes
	user user.Info
}

func (a asUser) GetUser() user.Info { return a.user }

// RulesFor implements authorizer.RuleResolver.
func (a *Authorizer) RulesFor(ctx context.Context, u user.Info, namespace string) (
	resources []authorizer.ResourceRuleInfo, urls []authorizer.NonResourceRuleInfo, incomplete bool, err error) {
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !ok {
		return nil, nil, false, multicluster.ErrNoCluster
	}
	view, err := a.policies.View(ctx, cluster, namespace)
	if err != nil {
		return nil, nil, false, err
	}
	var listed int
	for rules := range Grants(ctx, view, cluster, u) {
		for _, rule := range rules {
			if listed += rule.Size(); listed > maxListedBytes {
				return resources, urls, true, nil
			}
			if len(rule.Resources) > 0 {
				resources = append(resources, &authorizer.DefaultResourceRuleInfo{
					Verbs: rule.Verbs, APIGroups: rule.APIGroups, Resources: rule.Resources, ResourceNames: rule.ResourceNames,
				})
			}
			if len(rule.NonResourceURLs) > 0 {
				urls = append(urls, &authorizer.DefaultNonResourceRuleInfo{Verbs: rule.Verbs, NonResourceURLs: rule.NonResourceURLs})
			}
		}
	}
	return resources, urls, false, nil
}
