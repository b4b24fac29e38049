// Package shard knows the installation's shards. The packages below it let them
// join, talk to each other, find workspaces and forward requests.
package shard

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// Resources are those whose changes alter the answer of Fleet.Shards.
var Resources = keyspace.WithCopies(corev1alpha1.Resource("shards"))

// Fleet is the shards, as one of them sees them.
type Fleet struct {
	// Self is the name of this shard.
	Self string

	directory tree.Directory
	cache     *clustercache.Cache[[]*corev1alpha1.Shard]
	seed      atomic.Pointer[corev1alpha1.Shard]
}

// NewFleet reads the Shard objects in root, or this shard's copies of them.
func NewFleet(self string, backend *store.Backend, directory tree.Directory, shards *registry.Store[*corev1alpha1.Shard]) *Fleet {
	load := func(ctx context.Context, root logicalcluster.Name, _ string) (joined []*corev1alpha1.Shard, size int, err error) {
		err = backend.Scan(ctx, shards.Location.SharedPrefixes(root, ""), func(entry store.Entry) error {
			s, err := shards.Decode(ctx, entry.Key, entry.Revision, entry.Value)
			if err == nil && s.Joined() {
				joined = append(joined, s)
			}
			return err
		})
		return joined, 0, err
	}
	return &Fleet{Self: self, directory: directory, cache: clustercache.New(backend.Feed(), clustercache.Config[[]*corev1alpha1.Shard]{
		Resources: []schema.GroupResource{shards.Location.GroupResource}, Load: load, MaxBytes: 1 << 20,
	})}
}

// Seed tells a shard that has just joined where the root shard is, until it has copied that from there.
func (f *Fleet) Seed(root *corev1alpha1.Shard) { f.seed.Store(root) }

// Shards lists the shards that have joined, by name. Do not modify them.
func (f *Fleet) Shards(ctx context.Context) ([]*corev1alpha1.Shard, error) {
	shards, err := f.cache.Get(ctx, tree.Root, "")
	if seed := f.seed.Load(); err == nil && seed != nil && find(shards, seed.Name) == nil {
		return append(slices.Clip(shards), seed), nil
	}
	return shards, err
}

// Get returns a shard that has joined, or nil.
func (f *Fleet) Get(ctx context.Context, name string) (*corev1alpha1.Shard, error) {
	shards, err := f.Shards(ctx)
	return find(shards, name), err
}

func find(shards []*corev1alpha1.Shard, name string) *corev1alpha1.Shard {
	if i := slices.IndexFunc(shards, func(s *corev1alpha1.Shard) bool { return s.Name == name }); i >= 0 {
		return shards[i]
	}
	return nil
}

// Root is the name of the shard that holds the root workspace.
func (f *Fleet) Root() string {
	if root := f.directory.Get(tree.Root); root != nil {
		return root.Shard
	}
	if seed := f.seed.Load(); seed != nil {
		return seed.Name
	}
	return f.Self
}

// HoldsRoot reports whether this is the root shard.
func (f *Fleet) HoldsRoot() bool { return f.Root() == f.Self }
