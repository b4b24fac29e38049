package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/audit"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	apifilters "k8s.io/apiserver/pkg/endpoints/filters"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/virtual"
	"arbor.dev/arbor/pkg/visibility"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

const (
	// actingAuditKey is the audit annotation with the user whom a controller acted as.
	actingAuditKey = "arbor.dev/acting-as"
	// farewell is how long a watch on one LogicalCluster has to deliver its last event.
	farewell = time.Second
)

var (
	logicalClusters = corev1alpha1.Resource("logicalclusters")

	// ownRules are what a controller may do to a LogicalCluster, whatever its type says.
	ownRules = []rbacv1.PolicyRule{
		{APIGroups: []string{logicalClusters.Group}, Resources: []string{logicalClusters.Resource}, Verbs: []string{"get", "list", "watch"}},
		{APIGroups: []string{logicalClusters.Group}, Resources: []string{logicalClusters.Resource + "/status"}, Verbs: []string{"get", "update", "patch"}},
	}

	// A client learns a resource here and then uses it in one cluster, so the verbs are those of ownRules.
	wildcardDiscovery = virtual.Discovery(
		metav1.APIResource{
			Group: logicalClusters.Group, Version: corev1alpha1.SchemeGroupVersion.Version, Kind: "LogicalCluster",
			Name: ownRules[0].Resources[0], SingularName: "logicalcluster", Verbs: ownRules[0].Verbs, Categories: []string{"kcp"},
		},
		metav1.APIResource{
			Group: logicalClusters.Group, Version: corev1alpha1.SchemeGroupVersion.Version, Kind: "LogicalCluster",
			Name: ownRules[1].Resources[0], Verbs: ownRules[1].Verbs,
		},
	)
)

// Config is what the virtual workspaces need.
type Config struct {
	Feed       *feed.Feed
	Directory  tree.Directory
	Types      *workspacetype.Catalog
	Authorizer *authz.Authorizer
	Clusters   *registry.Store[*logicalCluster]
	Serializer runtime.NegotiatedSerializer
	// SyncCopies catches up with what other shards share.
	SyncCopies func(context.Context)
}

// Server serves both stages.
type Server struct {
	Config
	visits *virtual.Visits
}

// NewServer hooks into the storage of LogicalClusters, so call it before the server starts.
func NewServer(config Config) *Server {
	ruleStatusUpdates(config.Clusters.Status.Store)
	return &Server{Config: config, visits: virtual.NewVisits(config.Feed, config.Clusters)}
}

// Handler serves a stage's authenticated requests, whose address has the name of
// the initializer or terminator as its argument. What it allows goes to api.
func (s *Server) Handler(stage *Stage, api http.Handler) http.Handler {
	authorized := apifilters.WithAuthorization(api, s.Authorizer, s.Serializer)
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		addr := address.From(ctx)
		c := call{Server: s, duty: duty{stage, addr.Arguments[0]}}
		c.info, _ = request.RequestInfoFrom(ctx)
		c.caller, _ = request.UserFrom(ctx)

		err := c.checkCaller(ctx)
		switch {
		case err != nil:
		case addr.Target == logicalcluster.Wildcard:
			err = c.serveAll(w, req, api)
		default:
			err = c.serveOne(w, req, addr.Target, authorized)
		}
		if err != nil {
			filter.Explain(ctx, err.Error())
			filter.Refuse(w, req, err)
		}
	})
}

// call is one request.
type call struct {
	*Server
	duty
	info   *request.RequestInfo
	caller user.Info
}

func (c call) resource() schema.GroupResource {
	return schema.GroupResource{Group: c.info.APIGroup, Resource: c.info.Resource}
}

func (c call) forbid(err error) error { return apierrors.NewForbidden(c.resource(), c.info.Name, err) }

// typeRef names the type by the ID of its workspace.
func (c call) typeRef() workspacetype.Reference {
	cluster, name := logicalcluster.NewPath(c.name).Split()
	return workspacetype.Reference{Path: cluster.String(), Name: tenancyv1alpha1.WorkspaceTypeName(name)}
}

// checkCaller answers alike whether or not the type and its workspace exist.
func (c call) checkCaller(ctx context.Context) error {
	if identity.IsImpersonated(c.caller) {
		return c.forbid(errors.New("a virtual workspace does not take impersonation"))
	}
	allowed, err := c.holdsVerb(ctx)
	if !allowed && err == nil {
		// The grant may be newer than this shard's copy of it.
		c.SyncCopies(ctx)
		allowed, err = c.holdsVerb(ctx)
	}
	if allowed || err != nil {
		return err
	}
	return c.forbid(fmt.Errorf("user %q cannot act as the %s %q; that takes the verb %q on the WorkspaceType, and the URL in its status",
		c.caller.GetName(), c.noun, c.name, c.verb))
}

func (c call) holdsVerb(ctx context.Context) (bool, error) {
	ref := c.typeRef()
	home := c.Directory.Get(logicalcluster.Name(ref.Path))
	if home == nil || ref.Name == "" {
		return false, nil
	}
	return c.Authorizer.Allowed(ctx, home.Name, authorizer.AttributesRecord{
		User: c.caller, Verb: c.verb, ResourceRequest: true,
		APIGroup: tenancyv1alpha1.GroupName, APIVersion: tenancyv1alpha1.SchemeGroupVersion.Version, Resource: "workspacetypes", Name: string(ref.Name),
	})
}

// narrow has a list or watch of LogicalClusters show only those that wait for the duty.
func (c call) narrow(ctx context.Context) context.Context {
	if c.resource() != logicalClusters || (c.info.Verb != "list" && c.info.Verb != "watch") {
		return ctx
	}
	return visibility.With(ctx, func(obj metav1.Object) bool {
		lc, ok := obj.(*logicalCluster)
		return ok && c.awaitedBy(lc)
	})
}

func (c call) serveAll(w http.ResponseWriter, req *http.Request, api http.Handler) error {
	switch {
	case !c.info.IsResourceRequest:
		wildcardDiscovery.ServeHTTP(w, req)
	case c.resource() == logicalClusters && c.info.Subresource == "" && (c.info.Verb == "list" || c.info.Verb == "watch"):
		api.ServeHTTP(w, req.WithContext(c.narrow(multicluster.WithWildcard(req.Context()))))
	default:
		return c.forbid(errors.New("only logicalclusters can be listed and watched across workspaces; for the rest, put a cluster's ID in the place of *"))
	}
	return nil
}

func (c call) serveOne(w http.ResponseWriter, req *http.Request, target logicalcluster.Path, authorized http.Handler) error {
	cluster := c.Directory.Local.Resolve(target)
	if cluster == nil {
		return c.forbid(c.notWaiting())
	}
	ctx, cancel := context.WithCancel(multicluster.WithCluster(req.Context(), cluster.Name))
	defer cancel()
	if c.info.Verb == "watch" {
		end := cancel
		if c.resource() == logicalClusters {
			end = func() { time.AfterFunc(farewell, cancel) }
		}
		defer c.visits.Begin(cluster.Name, c.awaitedBy, end)()
	}

	lc, err := c.Clusters.Get(req.Context(), tree.RefOf(cluster.Name))
	if apierrors.IsNotFound(err) || (err == nil && !c.awaitedBy(lc)) {
		return c.forbid(c.notWaiting())
	} else if err != nil {
		return err
	}
	mandate, err := c.mandate(req.Context(), lc)
	if err != nil {
		return err
	}
	audit.AddAuditAnnotations(ctx, logicalcluster.AnnotationKey, cluster.Name.String(), actingAuditKey, mandate.User().GetName())
	ctx = c.narrow(context.WithValue(ctx, dutyKey{}, c.duty))
	authorized.ServeHTTP(w, req.WithContext(authz.WithMandate(ctx, mandate)))
	return nil
}

// mandate does not need the type for the LogicalCluster itself, so a controller
// can let its workspaces go when the type has been deleted.
func (c call) mandate(ctx context.Context, lc *logicalCluster) (*authz.Mandate, error) {
	if isCluster := c.resource() == logicalClusters; isCluster || !c.info.IsResourceRequest {
		if verb := c.info.Verb; isCluster && c.info.Subresource == "" && verb != "get" && verb != "list" && verb != "watch" {
			return nil, c.forbid(c.onlyStrikes())
		}
		return authz.MandateWithin(c.caller, logicalcluster.From(lc), ownRules), nil
	}
	t, err := c.Types.Find(ctx, c.typeRef())
	if err != nil {
		return nil, err
	}
	if t == nil {
		return nil, c.forbid(fmt.Errorf("the WorkspaceType %q is gone, and with it the %s's rights inside the workspace", c.typeRef().Name, c.noun))
	}
	mandate, err := c.Mandate(&t.Spec, lc, c.caller)
	if err != nil {
		return nil, c.forbid(err)
	}
	return mandate, nil
}
