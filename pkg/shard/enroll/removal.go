package enroll

import (
	"context"
	"fmt"

	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

type removal struct {
	*admission.Handler
	fleet *shard.Fleet
	peers *peer.Set
}

// GuardRemoval is the admission that keeps a Shard for as long as it holds workspaces.
func GuardRemoval(fleet *shard.Fleet, peers *peer.Set) admission.ValidationInterface {
	return &removal{Handler: admission.NewHandler(admission.Delete), fleet: fleet, peers: peers}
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
		count = max(s.Workspaces(), r.peers.Status(s.Name).Workspaces)
	}
	switch {
	case count > 0:
		return admission.NewForbidden(a, fmt.Errorf("shard %s still holds %d workspace(s); delete them first", s.Name, count))
	case !s.Cordoned():
		return admission.NewForbidden(a, fmt.Errorf("shard %s could get a workspace at any moment; cordon it first, or use `arbor shard remove`", s.Name))
	}
	return nil
}
