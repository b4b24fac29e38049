package server

import (
	"context"
	"sync"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/controller/namespacedefaults"
	"arbor.dev/arbor/pkg/controller/tokensecret"
	"arbor.dev/arbor/pkg/registry/token"
	"arbor.dev/arbor/pkg/serviceaccount"
)

func (a *assembly) installServiceAccounts(context.Context) error {
	options := a.options.ServiceAccounts
	key := serviceaccount.NewSigningKey(a.feed, a.core)
	issuer := &serviceaccount.Issuer{Name: options.Issuers[0], Key: key}
	a.audiences = options.Audiences()
	local := serviceaccount.NewAuthenticator(options, key, serviceaccount.LocalAccounts(a.feed, a.tree, a.core))
	a.tokens = append(a.tokens, local.AcrossShards(a.shardName, a.locator, a.peers))
	token.InstallRequests(a.registry, a.core, issuer, options)

	a.controllers = append(a.controllers,
		a.followingTrustBundle(namespacedefaults.New(namespacedefaults.Config{
			Backend: a.backend, Tree: a.tree, Stores: a.core, TrustBundle: a.trustBundle,
		})),
		a.followingTrustBundle(tokensecret.New(tokensecret.Config{
			Backend: a.backend, Tree: a.tree, Stores: a.core, Issuer: issuer, TrustBundle: a.trustBundle,
		})),
	)
	return nil
}

func (a *assembly) installTokenReview(context.Context) error {
	token.InstallReviews(a.registry, a.authenticator.Token, a.audiences)
	return nil
}

// followingTrustBundle starts a controller over whenever the bundle changes.
func (a *assembly) followingTrustBundle(inner controller.Runner) controller.Runner {
	r := &restarter{inner: inner, bundle: a.trustBundle}
	a.onTrustChange(r)
	return r
}

type restarter struct {
	inner  controller.Runner
	bundle func() []byte

	mu      sync.Mutex
	started string // the bundle at the start of the present run
	stop    context.CancelFunc
}

func (r *restarter) Enqueue() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stop != nil && r.started != string(r.bundle()) {
		r.stop()
	}
}

func (r *restarter) Run(ctx context.Context) {
	for ctx.Err() == nil {
		run, stop := context.WithCancel(ctx)
		r.mu.Lock()
		r.started, r.stop = string(r.bundle()), stop
		r.mu.Unlock()
		r.inner.Run(run)
		stop()
	}
}
