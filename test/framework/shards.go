package framework

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/test/framework/launch"
)

// RootShard is the name of the shard that holds root.
const RootShard = "root"

// fleet is the shards of one installation, the root shard first.
type fleet struct {
	mu     sync.Mutex
	shards []*Server
}

func (f *fleet) add(name string, arbor *launch.Arbor) *Server {
	f.mu.Lock()
	defer f.mu.Unlock()
	server := &Server{arbor: arbor, name: name, fleet: f}
	f.shards = append(slices.DeleteFunc(f.shards, func(s *Server) bool { return s.name == name }), server)
	return server
}

// Name returns the name of the server's shard.
func (s *Server) Name() string {
	return s.name
}

// Shards returns every shard of the server's installation, the root shard first.
func (s *Server) Shards() []*Server {
	if s.fleet == nil {
		return []*Server{s}
	}
	s.fleet.mu.Lock()
	defer s.fleet.mu.Unlock()
	return slices.Clone(s.fleet.shards)
}

// StartShards starts a private installation: the root shard, and then one for each name. It returns them in that
// order. The options hold for all.
func StartShards(t testing.TB, names []string, options ...ServerOption) []*PrivateServer {
	t.Helper()
	shards := []*PrivateServer{StartServer(t, options...)}
	var joining []*launch.Arbor
	for _, name := range names {
		shard := shards[0].NewShard(t, name, options...)
		shards, joining = append(shards, shard), append(joining, shard.arbor)
	}
	NoError(t, launch.StartAll(joining...), "start the shards")
	NoError(t, awaitMesh(shards[0].Shards()), "start the shards")
	return shards
}

// NewShard invites a shard to this root shard's installation, and prepares it without starting it.
func (s *PrivateServer) NewShard(t testing.TB, name string, options ...ServerOption) *PrivateServer {
	t.Helper()
	o := gatherOptions(options)
	arbor, err := s.arbor.NewShard(name, t.TempDir(), o.users, o.flags...)
	NoError(t, err, "prepare shard %s", name)
	own(t, &arbor.Process)
	if s.fleet == nil {
		s.fleet = &fleet{shards: []*Server{s.Server}}
	}
	return &PrivateServer{s.fleet.add(name, arbor)}
}

// StartShard is NewShard, then Start.
func (s *PrivateServer) StartShard(t testing.TB, name string, options ...ServerOption) *PrivateServer {
	t.Helper()
	shard := s.NewShard(t, name, options...)
	shard.Start(t)
	return shard
}

// awaitMesh waits until shards that were started at the same time have all found each other. A shard denies that a
// cluster exists only if every other has answered.
func awaitMesh(shards []*Server) error {
	return poll(func() error {
		for _, shard := range shards {
			if err := shard.deniesUnknownCluster(); err != nil {
				return fmt.Errorf("shard %s does not reach all others: %w", shard.name, err)
			}
		}
		return nil
	})
}

func (s *Server) deniesUnknownCluster() error {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	err := s.At("0000000000000000").Kube(Admin).CoreV1().RESTClient().Get().Resource("namespaces").MaxRetries(0).Do(ctx).Error()
	if apierrors.IsForbidden(err) {
		return nil
	}
	return fmt.Errorf("want 403, got: %w", err)
}
