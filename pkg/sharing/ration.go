package sharing

import (
	"context"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/tenant"
)

// leastSchemaBytes is what the smallest schema counts as, so that their number is bounded too.
const leastSchemaBytes = 16 << 10

// TenantOf is the zero value for a workspace that is unknown or has no tenant.
func (s *Service) TenantOf(name logicalcluster.Name) tenant.Tenant {
	if cluster := s.Directory.Get(name); cluster != nil {
		if owner, ok := s.Tenants.Of(cluster.Path); ok {
			return owner
		}
	}
	return tenant.Tenant{}
}

// ration marks the offered schemas that a workspace's tenant has no room for. The
// shard's copy of a schema outlives the original and is in nobody's workspace, so
// no other limit counts it.
func (s *Service) ration(ctx context.Context, cluster logicalcluster.Name, o *offer) error {
	owner := s.TenantOf(cluster)
	if o == nil || owner.Name == "" {
		return nil
	}
	var added []*offered
	for i := range o.resources {
		if r := &o.resources[i]; r.definition != nil && !s.Index.holds(owner, r.schema.ContentHash) {
			added = append(added, r)
		}
	}
	if len(added) == 0 {
		return nil
	}
	most := s.Tenants.Limit(owner, tenant.Bytes)
	room := most
	for hash := range s.Index.heldBy(owner) {
		kept, err := s.schemas.Get(ctx, apis.BoundSchemas, hash)
		if err != nil {
			return err
		}
		if kept != nil {
			room -= kept.bytes
		}
	}
	for _, r := range added {
		if r.bytes > room {
			r.noRoom = fmt.Sprintf("would take the schemas that tenant %q has bound on this shard past %d bytes; delete another binding, then annotate this one to have it tried again", owner.Name, most)
		} else {
			room -= r.bytes
		}
	}
	return nil
}

func (x *Index) holds(owner tenant.Tenant, contentHash string) bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.held[owner][contentHash] > 0
}

func (x *Index) heldBy(owner tenant.Tenant) sets.Set[string] {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return sets.KeySet(x.held[owner])
}
