package server

import (
	"net/http"
	"time"

	apifilters "k8s.io/apiserver/pkg/endpoints/filters"
	genericapiserver "k8s.io/apiserver/pkg/server"
	serverfilters "k8s.io/apiserver/pkg/server/filters"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/memory"
	"arbor.dev/arbor/pkg/shard/forward"
)

// How long a watch, and a whole connection, may take nothing. The latter is no sooner than a request times out.
const (
	watchStall      = 10 * time.Second
	connectionStall = time.Minute
)

// buildHandlerChain is the way of a request, from last filter to first.
func (a *assembly) buildHandlerChain(builtIn http.Handler, c *genericapiserver.Config) http.Handler {
	a.api = wrap(builtIn, a.afterAuthorization)

	handler := apifilters.WithAuthorization(a.api, filter.Explaining(a.authorizer), c.Serializer)
	handler = a.withServices(wrap(handler, a.beforeAuthorization))
	handler = filter.WithImpersonation(handler, a.authorizer)
	handler = filter.WithRoutes(handler)
	handler = apifilters.WithAudit(handler, c.AuditBackend, c.AuditPolicyRuleEvaluator, c.LongRunningFunc)
	handler = a.withForwarding(filter.WithCluster(handler, a.resolve))

	arguments := address.Services{}
	for name, s := range a.services {
		arguments[name] = s.arguments
	}
	a.asUser = apifilters.WithRequestReceivedTimestamp(apifilters.WithRequestInfo(apifilters.WithWarningRecorder(handler), c.RequestInfoResolver))
	a.asUser = apifilters.WithAuditInit(filter.WithAddress(a.asUser, arguments))

	unauthenticated := apifilters.WithFailedAuthenticationAudit(apifilters.Unauthorized(c.Serializer), c.AuditBackend, c.AuditPolicyRuleEvaluator)
	handler = apifilters.WithAuthentication(handler, forward.Authenticator(a.peers, c.Authentication.Authenticator),
		filter.UnlessOutage(filter.WithAuditedTarget(unauthenticated)), a.audiences, nil)
	handler = filter.WithOutages(handler)
	if a.replicated() {
		handler = filter.WithFreshFeed(handler, a.feed)
	}

	handler = withGrownStack(apifilters.WithWarningRecorder(handler))
	handler = serverfilters.WithTimeoutForNonLongRunningRequests(handler, c.LongRunningFunc)
	handler = apifilters.WithRequestDeadline(handler, c.AuditBackend, c.AuditPolicyRuleEvaluator, c.LongRunningFunc, c.Serializer, c.RequestTimeout)
	handler = serverfilters.WithWaitGroup(handler, c.LongRunningFunc, c.NonLongRunningRequestWaitGroup)
	handler = serverfilters.WithWatchTerminationDuringShutdown(handler, shutdownSignal(c.ShutdownInitiatedNotify()), c.WatchRequestWaitGroup)
	handler = filter.WithStallTimeout(handler, watchStall)
	handler = apifilters.WithCacheControl(handler)
	handler = serverfilters.WithHTTPLogging(handler)
	handler = apifilters.WithRequestInfo(handler, c.RequestInfoResolver)
	handler = apifilters.WithRequestReceivedTimestamp(handler)
	handler = filter.WithAddress(handler, arguments)
	handler = a.peers.WithCalls(a.running, handler)
	handler = serverfilters.WithPanicRecovery(handler, c.RequestInfoResolver)
	return apifilters.WithAuditInit(handler)
}

// withServices sends requests for the API of a virtual workspace there, and all others on.
func (a *assembly) withServices(next http.Handler) http.Handler {
	handlers := map[string]http.Handler{}
	for name, s := range a.services {
		handlers[name] = s.wrap(a.api)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if handler := handlers[address.From(req.Context()).Service]; handler != nil && address.RouteOf(req.URL.Path) == address.Workspace {
			handler.ServeHTTP(w, req)
			return
		}
		next.ServeHTTP(w, req)
	})
}

// withGrownStack belongs just inside the timeout filter, which starts a goroutine.
func withGrownStack(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		memory.GrowStack()
		next.ServeHTTP(w, req)
	})
}

type shutdownSignal <-chan struct{}

func (s shutdownSignal) ShuttingDown() <-chan struct{} { return s }
