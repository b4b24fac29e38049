package apiexport

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metainternalversion "k8s.io/apimachinery/pkg/apis/meta/internalversion"
	metainternalscheme "k8s.io/apimachinery/pkg/apis/meta/internalversion/scheme"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	apifilters "k8s.io/apiserver/pkg/endpoints/filters"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/sharing"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/visibility"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

var (
	bindings = apisv1alpha2.GroupResource(apisv1alpha2.Resource("apibindings"))
	secrets  = apisv1alpha2.GroupResource{Resource: "secrets"}
)

func (c *call) findClaim() *apisv1alpha2.PermissionClaim {
	claims := c.export.Spec.PermissionClaims
	if i := slices.IndexFunc(claims, func(claim apisv1alpha2.PermissionClaim) bool {
		return claim.GroupResource == apisv1alpha2.GroupResource(c.resource())
	}); i >= 0 {
		return &claims[i]
	}
	return nil
}

// confine refuses a request for a resource, or returns the context that holds it to what the provider may reach.
func (c *call) confine(ctx context.Context, req *http.Request) (context.Context, error) {
	c.claim = c.findClaim()
	verb := c.info.Verb
	ownBindings := apisv1alpha2.GroupResource(c.resource()) == bindings && slices.Contains(apis.ReadVerbs, verb)
	if c.claim != nil && !slices.Contains(apis.VerbsOf(*c.claim), verb) {
		if !ownBindings {
			return nil, c.forbid("the APIExport %q does not claim the verb %q on %s", c.ref.Name, verb, c.claim)
		}
		c.claim = nil
	}
	if c.cluster.Empty() && (c.claim != nil || ownBindings) {
		ctx = store.WithAmong(ctx, c.among(ownBindings))
	}
	switch sub := c.info.Subresource; {
	case sub != "" && sub != "status" && sub != "scale":
		return nil, c.forbid("no claim covers the subresource %q", sub)
	case c.claim == nil && ownBindings:
		return visibility.With(ctx, c.isOwnBinding), nil
	case c.claim == nil:
		// The resolver finds objects of this export's identity or none at all.
		if d, err := c.definition(ctx, c.resource(), c.identity()); d != nil || err != nil {
			return ctx, err
		}
		return nil, c.forbid("the APIExport %q neither serves nor claims %s here", c.ref.Name, c.resource())
	}

	if !c.cluster.Empty() {
		if c.accepted = c.Index.Accepts(c.cluster, c.identity(), *c.claim, verb); c.accepted == nil && !ownBindings {
			return nil, c.forbid("the workspace has not accepted the claim of the APIExport %q to %s %s", c.ref.Name, verb, c.claim)
		}
	}
	if err := c.checkOwnerPolicy(ctx); err != nil {
		return nil, err
	}
	if err := c.checkResume(req); err != nil {
		return nil, err
	}
	claimed := c.claimed(ctx)
	return visibility.With(ctx, func(obj metav1.Object) bool { return claimed(obj) || (ownBindings && c.isOwnBinding(obj)) }), nil
}

// among keeps a read across consumers out of the workspaces that have not consented to it.
func (c *call) among(ownBindings bool) *store.Among {
	// The index has forgotten a binding by the time that a watch meets its deletion.
	follows := func(cluster logicalcluster.Name) bool {
		return ownBindings || c.Index.Accepts(cluster, c.identity(), *c.claim, c.info.Verb) != nil
	}
	return &store.Among{Follows: follows, Clusters: func() (clusters []logicalcluster.Name) {
		for _, binding := range c.Index.BindingsTo(c.ref.Cluster) {
			if follows(binding.Cluster) {
				clusters = append(clusters, binding.Cluster)
			}
		}
		return clusters
	}}
}

func (c *call) isOwnBinding(obj metav1.Object) bool {
	b, ok := obj.(*apis.Binding)
	return ok && b.Status.IdentityHash == c.identity()
}

// claimed tests each object against the consent of its own workspace.
func (c *call) claimed(ctx context.Context) visibility.Filter {
	if !c.cluster.Empty() {
		return func(obj metav1.Object) bool { return ctx.Err() == nil && covers(c.accepted, obj) }
	}
	return func(obj metav1.Object) bool {
		accepted := c.Index.Accepts(logicalcluster.From(obj), c.identity(), *c.claim, c.info.Verb)
		return ctx.Err() == nil && covers(accepted, obj)
	}
}

// covers leaves out ServiceAccounts' tokens, each of which is worth all that its account can do.
func covers(accepted *sharing.Acceptance, obj metav1.Object) bool {
	return accepted != nil && !isToken(obj) && accepted.Selector.Matches(labels.Set(obj.GetLabels()))
}

func isToken(obj metav1.Object) bool {
	secret, ok := obj.(*corev1.Secret)
	return ok && secret.Type == corev1.SecretTypeServiceAccountToken
}

// checkOwnerPolicy holds a claim on another export's resource to that export's maximal permission policy.
func (c *call) checkOwnerPolicy(ctx context.Context) error {
	ref, exported := c.Index.ExportOf(c.claim.IdentityHash)
	if !exported {
		return nil
	}
	owner, err := c.Export(ctx, ref)
	if owner == nil {
		return err
	}
	request, err := apifilters.GetAuthorizerAttributes(ctx)
	if err != nil {
		return err
	}
	refusal, err := c.CeilingOf(ctx, owner, request)
	if refusal != "" {
		return c.forbid("%s", refusal)
	}
	return err
}

// checkResume has a client list again after consent has changed. No event tells
// of the objects that came into view or left it then, and none from before may be shown.
func (c *call) checkResume(req *http.Request) error {
	if from := readsFrom(c.info.Verb, req.URL.Query()); from > 0 && from < c.Index.ClaimsSince(c.identity(), c.cluster) {
		return apierrors.NewResourceExpired(fmt.Sprintf("the accepted claims have changed since resource version %d; list again", from))
	}
	return nil
}

// readsFrom is the past revision that a request reads, or 0 if it reads the present.
// What is malformed is for the request's handler to refuse.
func readsFrom(verb string, query url.Values) int64 {
	var options metainternalversion.ListOptions
	if metainternalscheme.ParameterCodec.DecodeParameters(query, metav1.SchemeGroupVersion, &options) != nil {
		return 0
	}
	revision, _ := strconv.ParseInt(options.ResourceVersion, 10, 64)
	switch {
	case verb == "watch" && ptr.Deref(options.SendInitialEvents, false):
	case verb == "watch":
		return revision
	case options.Continue != "":
		_, revision, _ = storage.DecodeContinue(options.Continue, "/")
		return revision
	case options.ResourceVersionMatch == metav1.ResourceVersionMatchExact, options.ResourceVersionMatch == "" && (options.Limit > 0 || verb == "deletecollection"):
		return revision
	}
	return 0
}

// rules are the provider's rights in one consumer, as admission asks about them.
// For a write of RBAC they are what it may pass on: a role can express neither a
// selector nor that tokens are left out of Secrets, so such claims do not count.
func (c *call) rules(ctx context.Context) (rules []rbacv1.PolicyRule, err error) {
	allow := func(group, resource string, verbs []string) {
		resources := []string{resource, resource + "/status", resource + "/scale", resource + "/finalizers"}
		rules = append(rules, rbacv1.PolicyRule{APIGroups: []string{group}, Resources: resources, Verbs: verbs})
	}
	// A rule has no identity in it, so a resource counts only where it is the one that is meant.
	served, err := c.Definitions(ctx, c.cluster)
	if err != nil {
		return nil, err
	}
	for _, d := range served {
		if d.Origin == c.identity() {
			allow(d.Group, d.Resource, apis.AllVerbs)
		}
	}
	for _, claim := range c.export.Spec.PermissionClaims {
		verbs := slices.DeleteFunc(apis.VerbsOf(claim), func(verb string) bool {
			accepted := c.Index.Accepts(c.cluster, c.identity(), claim, verb)
			return accepted == nil || (c.info.APIGroup == rbacv1.GroupName && (!accepted.Selector.Empty() || claim.GroupResource == secrets))
		})
		location := keyspace.Location{GroupResource: schema.GroupResource(claim.GroupResource), Origin: claim.IdentityHash}
		if len(verbs) > 0 && (location.Origin == "" || slices.ContainsFunc(served, func(d *dynamic.Definition) bool { return d.Location == location })) {
			allow(claim.Group, claim.Resource, verbs)
		}
	}
	return rules, nil
}
