package enroll

import (
	"context"
	"fmt"

	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// countCall asks a shard how many of its Workspaces are placed on another.
var countCall = peer.Method[string, int]{Name: "count-placed"}

type removal struct {
	*admission.Handler
	fleet      *shard.Fleet
	peers      *peer.Set
	workspaces *registry.Store[*tenancyv1alpha1.Workspace]
}

// GuardRemoval is the admission that keeps a Shard for as long as it holds workspaces.
func GuardRemoval(fleet *shard.Fleet, peers *peer.Set, workspaces *registry.Store[*tenancyv1alpha1.Workspace]) admission.ValidationInterface {
	r := &removal{Handler: admission.NewHandler(admission.Delete), fleet: fleet, peers: peers, workspaces: workspaces}
	countCall.Serve(peers, r.countPlacedHere)
	return r
}

func (r *removal) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	s, ok := a.GetOldObject().(*corev1alpha1.Shard)
	if !ok || !s.Joined() {
		return nil
	}
	if s.Name == r.fleet.Root() {
		return admission.NewForbidden(a, fmt.Errorf("shard %s holds the root workspace", s.Name))
	}
	count, err := r.peers.CountWorkspaces(ctx, s.Name)
	if err != nil {
		if err := r.checkSilent(ctx, s); err != nil {
			return admission.NewForbidden(a, err)
		}
	}
	switch {
	case count > 0:
		return admission.NewForbidden(a, fmt.Errorf("shard %s still holds %d workspace(s); delete them first", s.Name, count))
	case !s.Cordoned():
		return admission.NewForbidden(a, fmt.Errorf("shard %s could get a workspace at any moment; cordon it first, or use `arbor shard remove`", s.Name))
	}
	return nil
}

// checkSilent decides on a shard that is down. Its last heartbeat may be out of
// date, but whatever it holds hangs from a Workspace on another shard.
func (r *removal) checkSilent(ctx context.Context, s *corev1alpha1.Shard) error {
	count, err := r.countPlaced(ctx, s.Name)
	if err != nil {
		return fmt.Errorf("shard %s is down, and whether it holds workspaces cannot be told: %w", s.Name, err)
	}
	if count > 0 {
		return fmt.Errorf("shard %s is down and still holds %d workspace(s); start it, from a backup if need be, and delete them first", s.Name, max(count, s.Workspaces()))
	}
	return nil
}

// countPlaced passes over shards that are down and were empty, or two such could never be removed.
func (r *removal) countPlaced(ctx context.Context, name string) (int, error) {
	total, err := r.countPlacedHere(ctx, r.fleet.Self, name)
	if err != nil {
		return 0, err
	}
	shards, err := r.fleet.Shards(ctx)
	if err != nil {
		return 0, err
	}
	for _, s := range shards {
		if s.Name == name || s.Name == r.fleet.Self {
			continue
		}
		count, err := countCall.Call(ctx, r.peers, s.Name, name)
		if err != nil && s.Workspaces() > 0 {
			return 0, err
		}
		total += count
	}
	return total, nil
}

func (r *removal) countPlacedHere(ctx context.Context, _, name string) (count int, err error) {
	err = r.workspaces.Each(ctx, func(_ keyspace.Ref, ws *tenancyv1alpha1.Workspace) {
		// One without a cluster has no content, and is placed anew.
		if ws.Annotations[corev1alpha1.LogicalClusterShardAnnotationKey] == name && ws.Spec.Cluster != "" {
			count++
		}
	})
	return count, err
}
