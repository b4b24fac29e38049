// Package sharing binds the APIs that one workspace exports into others.
//
// A binding's status is the whole truth about what its workspace serves: it names
// each schema by the hash of its content, and the shard keeps one copy of that
// for as long as any binding does. So nothing that happens to a provider takes
// an API, or its objects, from a consumer. Only the server writes that status.
package sharing

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/dynamic/hashcache"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tenant"
	"arbor.dev/arbor/pkg/tree"
)

// cacheBytes bounds each of the caches.
const cacheBytes = 16 << 20

// Config is what sharing needs.
type Config struct {
	Backend    *store.Backend
	Stores     *apis.Stores
	Core       *core.Stores
	Directory  tree.Directory
	Authorizer *authz.Authorizer
	Watches    *dynamic.Watches
	Tenants    *tenant.Policy
	// BuiltIn reports the groups that are never a tenant's.
	BuiltIn func(group string) bool
	// CRDNames lists, as <name>.<group>, all that a workspace's CRDs hold or ask for.
	CRDNames func(context.Context, logicalcluster.Name) ([]string, error)
	// Locate finds the workspace that is at a path now, on any shard, or returns nil.
	Locate func(context.Context, logicalcluster.Path) (*tree.Cluster, error)
	// SyncCopies catches up with what other shards share.
	SyncCopies func(context.Context)
}

// Service is a shard's view of exports and bindings.
type Service struct {
	Config
	Index *Index

	exports     *clustercache.Cache[*apis.Export]
	schemas     *clustercache.Cache[*schemaInfo]
	workspaces  *clustercache.Cache[*workspace]
	definitions *hashcache.Cache[*dynamic.Definition]
}

// New reads the index, and has the feed keep it and the caches current.
func New(ctx context.Context, config Config) (*Service, error) {
	s := &Service{Config: config, definitions: hashcache.New[*dynamic.Definition](cacheBytes)}
	// The feed's handlers run in this order, so a watch that is ended resumes under what is new.
	s.cacheOffers()
	s.cacheWorkspaces()
	s.Index = newIndex(s.TenantOf)
	if err := s.Index.load(ctx, config.Backend, config.Stores); err != nil {
		return nil, fmt.Errorf("reading the API bindings and exports: %w", err)
	}
	config.Backend.Feed().Track(s.endWatches, config.Stores.Bindings.Location.GroupResource)
	return s, nil
}
