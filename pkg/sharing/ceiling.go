package sharing

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

type providerKey struct{}

type acting struct{ identity, user string }

// AsProvider marks a request as made by a user through the endpoint of the export with
// this identity. That export's maximal permission policy is for others, of whom a review may ask.
func AsProvider(ctx context.Context, identityHash string, u user.Info) context.Context {
	return context.WithValue(ctx, providerKey{}, acting{identityHash, identity.GlobalName(u)})
}

// Ceiling is an authz.Ceiling: it holds requests for bound resources to their export's maximal permission policy.
func (s *Service) Ceiling(ctx context.Context, cluster logicalcluster.Name, request authorizer.Attributes) (refusal string, err error) {
	export, err := s.Provider(ctx, cluster, schema.GroupResource{Group: request.GetAPIGroup(), Resource: request.GetResource()})
	if export == nil || ctx.Value(providerKey{}) == (acting{export.Status.IdentityHash, identity.GlobalName(request.GetUser())}) {
		return "", err
	}
	return s.CeilingOf(ctx, export, request)
}

// CeilingOf returns why an export's maximal permission policy refuses a request, or "" if it does not.
func (s *Service) CeilingOf(ctx context.Context, export *apis.Export, request authorizer.Attributes) (refusal string, err error) {
	if export.Spec.MaximalPermissionPolicy == nil {
		return "", nil
	}
	prefixed := asConsumer(request.GetUser())
	allowed, err := s.Authorizer.Allowed(ctx, logicalcluster.From(export), asUser{request, prefixed})
	if allowed || err != nil {
		return "", err
	}
	return fmt.Sprintf("the maximal permission policy of the APIExport %q does not allow it; its provider can grant it to %q or to one of the groups %q",
		export.Name, prefixed.GetName(), prefixed.GetGroups()), nil
}

// asConsumer is who a user of a consumer's is to the provider. A consumer's admin
// can make any ServiceAccount and impersonate anybody, so the one has its global
// name, and the other is no more than authenticated.
func asConsumer(u user.Info) user.Info {
	const prefix = apisv1alpha2.MaximalPermissionPolicyRBACUserGroupPrefix
	name, groups := identity.GlobalName(u), u.GetGroups()
	if identity.IsImpersonated(u) {
		name, groups = user.Anonymous, []string{user.AllAuthenticated}
	} else if origin, _ := identity.Origin(u); identity.IsServiceAccount(u) {
		groups = []string{user.AllAuthenticated, "system:cluster:" + origin.String()}
	}
	prefixed := &user.DefaultInfo{Name: prefix + name}
	for _, group := range groups {
		prefixed.Groups = append(prefixed.Groups, prefix+group)
	}
	return prefixed
}

type asUser struct {
	authorizer.Attributes
	user user.Info
}

func (a asUser) GetUser() user.Info { return a.user }
