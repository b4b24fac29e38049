package server

import (
	"context"
	"net/http"
	"slices"
	"sync/atomic"

	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	genericapiserver "k8s.io/apiserver/pkg/server"
	"k8s.io/apiserver/pkg/server/healthz"

	"arbor.dev/arbor/pkg/admission/hook"
	workspaceadmission "arbor.dev/arbor/pkg/admission/workspace"
	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/authn"
	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/bootstrap"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/keyring"
	"arbor.dev/arbor/pkg/namespace"
	"arbor.dev/arbor/pkg/openapi"
	"arbor.dev/arbor/pkg/pki"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/apiextensions"
	"arbor.dev/arbor/pkg/registry/coordination"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/registry/kcpcore"
	"arbor.dev/arbor/pkg/registry/rbac"
	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/registry/topology"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/rootdir"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/credential"
	"arbor.dev/arbor/pkg/shard/enroll"
	"arbor.dev/arbor/pkg/shard/locate"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/webhook"
	"arbor.dev/arbor/pkg/workspacetype"
)

// steps build the server, in this order. Each may use what those before it have
// put on the assembly. Storage works from startFeed on, and kinds are served if
// they are added before installAPIServer. The context ends after the last request.
var steps = []func(*assembly, context.Context) error{
	(*assembly).boundQuantities,
	(*assembly).guardWebhooks,
	(*assembly).openDirectory,
	(*assembly).listen,
	(*assembly).openStorage,
	(*assembly).installKinds,
	(*assembly).startFeed,
	(*assembly).bootstrapSystem,
	(*assembly).loadIdentity,
	(*assembly).installShards,
	(*assembly).bootstrapRoot,
	(*assembly).enroll,
	(*assembly).installCertificates,
	(*assembly).installCRDs,
	(*assembly).installAuthorization,
	(*assembly).installNamespaces,
	(*assembly).installWorkspaces,
	(*assembly).installPolicies,
	(*assembly).installServiceAccounts,
	(*assembly).installQuota,
	(*assembly).installGarbageCollector,
	(*assembly).installLifecycle,
	(*assembly).installSharing,
	(*assembly).installHomes,
	(*assembly).installTenantLimits,
	(*assembly).installEnvironments,
	(*assembly).installMetrics,
	(*assembly).installAuthentication,
	(*assembly).installTokenReview,
	(*assembly).installAPIServer,
	(*assembly).installBackup,
	(*assembly).writeKubeconfig,
	(*assembly).connectShards,
	(*assembly).checkHomesAgainstRoot,
}

// middleware wraps a handler. In a list, the first sees a request first.
type middleware func(next http.Handler) http.Handler

// service is a virtual workspace, at /services/<name>/<argument>.../clusters/<target>.
type service struct {
	arguments int
	// wrap gets the authenticated requests, with no cluster in their context, and
	// must authorize them itself. What it passes on to the API is taken as allowed.
	wrap middleware
}

// assembly is the parts of a server while it is put together.
type assembly struct {
	options   *Options
	batteries sets.Set[string]
	// running ends when the server begins to stop.
	running context.Context
	// fail stops the server with an error.
	fail context.CancelCauseFunc
	// cleanups run in reverse when the server has stopped.
	cleanups []func()

	dir         *rootdir.Dir
	ca          *pki.CA // on the root shard only
	serving     *genericapiserver.SecureServingInfo
	baseURL     string
	externalURL string
	// trustBundle is what clients verify this server with.
	trustBundle func() []byte
	// webhooks is the only way to call a URL that a tenant has chosen.
	webhooks *webhook.Clients

	etcd     *etcd.Connection
	feed     *feed.Feed
	backend  *store.Backend
	registry *registry.Registry
	apis     apiset.Set
	dynamic  *dynamic.Server
	openAPI  *openapi.Server
	crds     *apiextensions.Store
	hooks    *hook.Plugin

	core         *core.Stores
	coordination *coordination.Stores
	rbac         *rbac.Stores
	kcp          *kcpcore.Stores
	tenancy      *tenancy.Stores
	topology     *topology.Stores

	tree       *tree.Tree
	directory  tree.Directory
	policies   *authz.Policies
	authorizer *authz.Authorizer
	namespaces *namespace.Cache
	types      *workspacetype.Catalog
	workspaces *workspaceadmission.Admission
	bootstrap  *bootstrap.Writer

	shardName string
	holdsRoot bool
	// invitation is set only while the shard has yet to join, and keyring only with an external etcd.
	invitation *enroll.Invitation
	keyring    *keyring.Keyring
	registrar  *enroll.Registrar // on the root shard only
	registered atomic.Bool       // since this start
	credential *credential.Credential
	fleet      *shard.Fleet
	peers      *peer.Set
	locator    *locate.Locator
	publisher  *replica.Publisher
	copies     *replica.Copier

	adminTokens   *authn.AdminTokens
	audiences     authenticator.Audiences
	tokens        []authenticator.Token
	authenticator *authn.Authenticator

	// beforeResolve sees authenticated requests first, and may change their address.
	beforeResolve []middleware
	// resolve finds the cluster that a request is for.
	resolve  filter.Resolver
	services map[string]service
	// beforeAuthorization sees requests to workspaces when the user is known for good.
	beforeAuthorization []middleware
	// afterAuthorization stands before the built-in API, for virtual workspaces too.
	afterAuthorization []middleware
	// admission is in order. Every plugin mutates before any validates.
	admission   []admission.Interface
	controllers []controller.Runner
	readiness   []healthz.HealthChecker

	// asUser serves requests, by their whole URL, for the user in their context.
	asUser http.Handler
	// api serves requests that have been authorized and have their cluster in the context.
	api     http.Handler
	config  *genericapiserver.Config
	generic *genericapiserver.GenericAPIServer
}

func wrap(handler http.Handler, chain []middleware) http.Handler {
	for _, next := range slices.Backward(chain) {
		handler = next(handler)
	}
	return handler
}
