package workspace

import (
	"context"
	"maps"
	"strings"

	"arbor.dev/arbor/pkg/keyspace"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// allWorkspaces is the key that stands for every Workspace on this shard.
var allWorkspaces keyspace.Ref

// followShards gives another look to the Workspaces whose shard has a new
// address, or is gone. They are settled, so nothing else would.
func (r *reconciler) followShards(ctx context.Context) error {
	shards, err := r.Fleet.Shards(ctx)
	if err != nil {
		return err
	}
	current := make(map[string]string, len(shards))
	for _, s := range shards {
		current[s.Name] = s.Spec.ExternalURL
	}
	if maps.Equal(current, r.addresses) {
		return nil
	}
	// A shard that has always stood alone is spared the scan.
	if len(current) > 1 || len(r.addresses) > 1 {
		err = r.Workspaces.Each(ctx, func(ref keyspace.Ref, ws *tenancyv1alpha1.Workspace) {
			if shard := ws.Annotations[shardKey]; shard != r.Fleet.Self && !isAt(ws, current[shard]) {
				r.enqueue(ref)
			}
		})
	}
	if err == nil {
		r.addresses = current
	}
	return err
}

func isAt(ws *tenancyv1alpha1.Workspace, shardURL string) bool {
	return strings.HasPrefix(ws.Spec.URL, shardURL+"/clusters/")
}

// isCurrent reports whether a Workspace shows its shard's present address.
func isCurrent(ws *tenancyv1alpha1.Workspace, member *corev1alpha1.Shard) bool {
	return member != nil && isAt(ws, member.Spec.ExternalURL)
}
