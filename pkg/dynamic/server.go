// Package dynamic serves the resources that tenants define.
//
// A [Source] says which resources a workspace has, each as a small [Definition].
// What it takes to serve one (schemas, rules, storage) is compiled on first use,
// kept by the definition's hash, and shared by all workspaces: the cluster comes
// from each request's context and is in nothing that is compiled. An endpoint is
// a [Resolver] given to [Server.Handler], and to the handlers of discovery and OpenAPI.
package dynamic

import (
	"context"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/dynamic/hashcache"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/webhook"
	"arbor.dev/arbor/staging/multicluster"
)

// maxCompiledBytes bounds what is kept compiled for the whole shard.
const maxCompiledBytes = 192 << 20

// Server holds what all endpoints and workspaces share.
type Server struct {
	// Watches are the open watches on custom objects, for sources to end.
	Watches *Watches

	backend  *store.Backend
	webhooks *webhook.Clients
	sources  []Source
	compiled *hashcache.Cache[*compiled]
}

// NewServer makes a server without sources.
func NewServer(backend *store.Backend, webhooks *webhook.Clients) *Server {
	return &Server{Watches: &Watches{}, backend: backend, webhooks: webhooks, compiled: hashcache.New[*compiled](maxCompiledBytes)}
}

// AddSource adds a source. Call it before the first use.
func (s *Server) AddSource(source Source) { s.sources = append(s.sources, source) }

// Definitions is the union of what the sources define in a cluster.
func (s *Server) Definitions(ctx context.Context, cluster logicalcluster.Name) (Set, error) {
	var all Set
	for _, source := range s.sources {
		set, err := source.Definitions(ctx, cluster)
		switch {
		case err != nil:
			return nil, err
		case len(all) == 0:
			all = set
		case len(set) > 0:
			all = NewSet(slices.Concat(all, set))
		}
	}
	return all, nil
}

// Resolve is the Resolver of workspaces' own URLs. A request that is not for one
// workspace has no definitions.
func (s *Server) Resolve(ctx context.Context) (Set, error) {
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !ok {
		return nil, nil
	}
	return s.Definitions(ctx, cluster)
}

// Resources implements apiset.Source.
func (s *Server) Resources(ctx context.Context, cluster logicalcluster.Name) ([]apiset.Resource, error) {
	set, err := s.Definitions(ctx, cluster)
	if err != nil {
		return nil, err
	}
	resources := make([]apiset.Resource, 0, len(set))
	for _, d := range set {
		// One that is not served never was, so it has no objects, and its names may be another's.
		if d.Served {
			resources = append(resources, d.Stored(s.backend))
		}
	}
	return resources, nil
}

func (s *Server) compile(ctx context.Context, d *Definition) (*compiled, error) {
	return s.compiled.Get(ctx, d.Hash, func() (*compiled, int, error) {
		crd, err := d.CRD(ctx)
		if err != nil {
			return nil, 0, err
		}
		size := Measure(&crd.Spec)
		chargePatterns(size)
		c, err := compile(crd, d.Location, s.backend, s.webhooks)
		return c, size.compiledBytes(), err
	})
}
