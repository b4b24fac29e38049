package server

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"sync"

	"arbor.dev/arbor/pkg/controller/partitionset"
	"arbor.dev/arbor/pkg/controller/shardstatus"
	"arbor.dev/arbor/pkg/election"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/enroll"
	"arbor.dev/arbor/pkg/shard/forward"
	"arbor.dev/arbor/pkg/shard/locate"
	"arbor.dev/arbor/pkg/shard/peer"
)

func (a *assembly) installShards(context.Context) error {
	a.fleet = shard.NewFleet(a.shardName, a.backend, a.directory, a.kcp.Shards)
	a.peers = peer.NewSet(a.fleet, a.feed, a.credential, func() int {
		if a.holdsRoot {
			// No Workspace stands for root.
			return max(a.tree.Len()-1, 0)
		}
		return a.tree.Len()
	})
	a.locator = locate.New(a.tree, a.tenancy.Workspaces, a.fleet, a.peers)

	a.publisher = replica.NewPublisher(a.backend, a.peers)
	a.copies = replica.NewCopier(a.publisher, a.directory, a.peers)
	a.publisher.Share(replica.Rule{Location: a.kcp.Shards.Location, Publishes: replica.Always})
	a.publisher.Share(replica.Rule{Location: a.tenancy.Types.Location, Publishes: replica.Always})
	a.publisher.Share(replica.Rule{Location: a.kcp.LogicalClusters.Location})
	a.publisher.Share(replica.Rule{Location: a.rbac.ClusterRoles.Location})
	a.publisher.Share(replica.Rule{Location: a.rbac.ClusterRoleBindings.Location})

	a.admission = append(a.admission, enroll.GuardRemoval(a.fleet, a.peers, a.tenancy.Workspaces))
	a.controllers = append(a.controllers, partitionset.New(a.backend, a.topology, a.fleet))
	if a.holdsRoot {
		a.controllers = append(a.controllers, &shardstatus.Controller{Fleet: a.fleet, Peers: a.peers, Shards: a.kcp.Shards})
	}
	return nil
}

// connectShards comes last: by then every rule for copying and every call is known.
func (a *assembly) connectShards(ctx context.Context) error {
	if !a.holdsRoot {
		a.peers.ForEach(func(ctx context.Context, p *peer.Peer) {
			if p.Name != a.fleet.Root() {
				return
			}
			if err := a.renewal().Run(ctx, a.peers, p); err != nil {
				a.fail(err)
			}
		})
	}
	wait, err := a.peers.Start(ctx)
	if err != nil {
		return err
	}
	a.cleanups = append(a.cleanups, wait)
	if a.invitation != nil {
		return a.awaitFirstCopy(ctx)
	}
	if a.holdsRoot {
		return (&shardstatus.Controller{Fleet: a.fleet, Peers: a.peers, Shards: a.kcp.Shards}).Report(ctx)
	}
	return nil
}

// withForwarding wraps the handler of local requests in all that decides where a request goes.
func (a *assembly) withForwarding(local http.Handler) http.Handler {
	forwarder := &forward.Forwarder{Self: a.shardName, Tree: a.tree, Locator: a.locator, Peers: a.peers}
	var handler http.Handler
	again := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { handler.ServeHTTP(w, req) })
	handler = wrap(forwarder.Wrap(local, again), a.beforeResolve)
	return handler
}

// runControllers runs them until ctx ends; among replicas, only on the elected one.
func (a *assembly) runControllers(ctx context.Context) error {
	lead := func(ctx context.Context) {
		var running sync.WaitGroup
		if a.followsElection() {
			running.Go(func() { a.renewal().Claim(ctx, a.peers, a.fleet.Root(), a.registrar) })
		}
		for _, c := range a.controllers {
			running.Go(func() { c.Run(ctx) })
		}
		running.Wait()
	}
	if !a.replicated() {
		lead(ctx)
		return nil
	}
	host, err := os.Hostname()
	if err != nil {
		return err
	}
	// The same after a restart, which so need not wait out its own lease; and no two replicas can hold one port.
	return election.Run(ctx, a.coordination.Leases, fmt.Sprintf("%s_%s", host, a.serving.Listener.Addr()), lead)
}
