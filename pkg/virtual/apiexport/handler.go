// Package apiexport is the virtual workspace of a provider. It shows the objects
// of one export in all its consumers on this shard, and of other resources what
// each consumer has accepted a claim to. Everything else is refused.
package apiexport

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/audit"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/sharing"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/staging/multicluster"
)

const (
	// Service is the segment after /services. The cluster's ID and the export's name follow it.
	Service = "apiexport"

	// farewell is how long a watch outlives its binding, to deliver the last deletions.
	farewell = time.Second
)

// URL is an export's endpoint on the shard at base.
func URL(base string, export keyspace.Ref) string {
	return strings.TrimRight(base, "/") + "/services/" + Service + "/" + export.Cluster.String() + "/" + export.Name
}

type handler struct {
	*sharing.Service
	api http.Handler
}

// Handler serves authenticated requests. What it allows goes to api, which must have WithDefinitions in it.
func Handler(service *sharing.Service, api http.Handler) http.Handler {
	return &handler{Service: service, api: api}
}

// WithDefinitions gives a provider's requests their own custom resources and
// OpenAPI. Next, which would serve a consumer's, gets those for built-in resources
// alone. serve is how a resolver's definitions are served.
func WithDefinitions(next http.Handler, serve func(dynamic.Resolver, http.Handler) http.Handler) http.Handler {
	resolve := func(ctx context.Context) (dynamic.Set, error) { return callFrom(ctx).definitions(ctx) }
	custom := serve(resolve, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		filter.Refuse(w, req, filter.NotFound(fmt.Sprintf("this export does not serve %s %q here", req.Method, req.URL.Path)))
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if c := callFrom(req.Context()); c == nil || (c.info.IsResourceRequest && c.BuiltIn(c.info.APIGroup)) {
			next.ServeHTTP(w, req)
		} else {
			custom.ServeHTTP(w, req)
		}
	})
}

// call is one request.
type call struct {
	*handler
	info   *request.RequestInfo
	caller user.Info
	ref    keyspace.Ref
	export *apis.Export
	// cluster is empty for a request across all consumers.
	cluster logicalcluster.Name
	// claim is the export's on the requested resource, and accepted the one consumer's consent to it.
	claim    *apisv1alpha2.PermissionClaim
	accepted *sharing.Acceptance
}

type callKey struct{}

func callFrom(ctx context.Context) *call {
	c, _ := ctx.Value(callKey{}).(*call)
	return c
}

func (c *call) identity() string { return c.export.Status.IdentityHash }

func (c *call) resource() schema.GroupResource {
	return schema.GroupResource{Group: c.info.APIGroup, Resource: c.info.Resource}
}

func (c *call) forbid(format string, args ...any) error {
	return apierrors.NewForbidden(c.resource(), c.info.Name, fmt.Errorf(format, args...))
}

func (h *handler) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	ctx := req.Context()
	arguments := address.From(ctx).Arguments
	c := &call{handler: h, ref: keyspace.Ref{Cluster: logicalcluster.Name(arguments[0]), Name: arguments[1]}}
	c.info, _ = request.RequestInfoFrom(ctx)
	c.caller, _ = request.UserFrom(ctx)
	if err := c.serve(w, req); err != nil {
		filter.Explain(ctx, err.Error())
		filter.Refuse(w, req, err)
	}
}

func (c *call) serve(w http.ResponseWriter, req *http.Request) error {
	ctx, cancel := context.WithCancel(context.WithValue(req.Context(), callKey{}, c))
	defer cancel()
	if err := c.admitCaller(ctx); err != nil {
		return err
	}
	target := address.From(ctx).Target
	if target != logicalcluster.Wildcard {
		cluster := c.Directory.Local.Resolve(target)
		if cluster == nil {
			return c.notAConsumer(target)
		}
		c.cluster = cluster.Name
	}
	if c.info.Verb == "watch" {
		leave, err := c.follow(ctx, cancel)
		defer leave()
		if err != nil {
			return err
		}
	}

	if c.cluster.Empty() {
		ctx = multicluster.WithWildcard(ctx)
	} else {
		if !slices.ContainsFunc(c.Index.Consumers(c.cluster), func(binding *sharing.Consumer) bool { return binding.Identity == c.identity() }) {
			return c.notAConsumer(target)
		}
		rules, err := c.rules(ctx)
		if err != nil {
			return err
		}
		audit.AddAuditAnnotation(ctx, logicalcluster.AnnotationKey, c.cluster.String())
		mandate := authz.MandateWithin(c.caller, c.cluster, rules)
		ctx = multicluster.WithCluster(sharing.AsProvider(ctx, c.identity(), mandate.User()), c.cluster)
		ctx = authz.WithMandate(ctx, mandate)
	}
	if !c.info.IsResourceRequest {
		return c.describe(w, req.WithContext(ctx))
	}
	ctx, err := c.confine(ctx, req)
	if err != nil {
		return err
	}
	c.api.ServeHTTP(w, req.WithContext(ctx))
	return nil
}

func (c *call) notAConsumer(target logicalcluster.Path) error {
	return c.forbid("workspace %q is not on this shard, or has not bound the APIExport %q", target, c.ref.Name)
}

// admitCaller answers a stranger alike whether or not the export and its workspace exist.
func (c *call) admitCaller(ctx context.Context) error {
	if identity.IsImpersonated(c.caller) {
		return c.forbid("a virtual workspace does not take impersonation")
	}
	allowed, err := c.findExport(ctx)
	if c.export == nil && err == nil {
		// The grant or the export may be newer than this shard's copy.
		c.SyncCopies(ctx)
		allowed, err = c.findExport(ctx)
	}
	switch {
	case err != nil:
		return err
	case !allowed:
		return c.forbid("user %q cannot %s the content of the APIExport %q; that takes this verb on apiexports/content in the export's workspace, and a URL from its APIExportEndpointSlice",
			c.caller.GetName(), c.info.Verb, c.ref.Name)
	case c.export == nil:
		return c.forbid("the APIExport %q does not exist, or has no identity yet", c.ref.Name)
	}
	return nil
}

func (c *call) findExport(ctx context.Context) (allowed bool, err error) {
	if c.Directory.Get(c.ref.Cluster) == nil || len(apis.ValidateReference("", c.ref.Name, nil, nil)) > 0 {
		return false, nil
	}
	verbs := []string{c.info.Verb}
	if !c.info.IsResourceRequest {
		// Whoever can do anything here needs discovery.
		verbs = apis.AllVerbs
	}
	for _, verb := range verbs {
		allowed, err = c.Authorizer.Allowed(ctx, c.ref.Cluster, authorizer.AttributesRecord{
			User: c.caller, Verb: verb, ResourceRequest: true, APIGroup: apisv1alpha2.GroupName, APIVersion: apisv1alpha2.SchemeGroupVersion.Version,
			Resource: c.Stores.Exports.Location.Resource, Subresource: "content", Name: c.ref.Name,
		})
		if err != nil {
			return false, err
		}
		if allowed {
			c.export, err = c.Export(ctx, c.ref)
			return true, err
		}
	}
	return false, nil
}

// follow has a watch end when its terms change, from before they are checked.
func (c *call) follow(ctx context.Context, end func()) (leave func(), err error) {
	var claimed apisv1alpha2.GroupResource
	if claim := c.findClaim(); claim != nil {
		claimed = claim.GroupResource
	}
	leave = c.Index.Watch(c.identity(), c.cluster, claimed, func(unbound bool) {
		if unbound && claimed.Resource == "" {
			time.AfterFunc(farewell, end)
		} else {
			end()
		}
	})
	now, err := c.Export(ctx, c.ref)
	if err == nil && (now == nil || now.UID != c.export.UID || now.Generation != c.export.Generation) {
		err = apierrors.NewTooManyRequests("the APIExport changed during the request", 1)
	}
	return leave, err
}
