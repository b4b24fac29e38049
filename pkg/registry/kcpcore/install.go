// Package kcpcore holds the kinds of core.kcp.io.
package kcpcore

import (
	"context"

	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

var specPath = field.NewPath("spec")

// Stores are the group's stores.
type Stores struct {
	LogicalClusters *registry.Store[*corev1alpha1.LogicalCluster]
	Shards          *registry.Store[*corev1alpha1.Shard]
	// Vouch reports whether a cluster's Workspace exists. It is set once the shards can be asked.
	Vouch func(context.Context, *corev1alpha1.LogicalCluster) (bool, error)
}

// Install adds the group's kinds.
func Install(r *registry.Registry) (*Stores, error) {
	clusters, err := registry.Add(r, logicalClusterKind)
	if err != nil {
		return nil, err
	}
	stores := &Stores{LogicalClusters: clusters}
	r.Serve(corev1alpha1.SchemeGroupVersion, logicalClusters.Resource, undeletable{clusters.REST, stores})
	stores.Shards, err = registry.Add(r, shardKind)
	return stores, err
}
