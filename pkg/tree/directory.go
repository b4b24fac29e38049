package tree

import "github.com/kcp-dev/logicalcluster/v3"

// Directory knows, without asking anyone, the clusters of this shard and those
// that other shards publish because they hold something shared, such as a type.
type Directory struct {
	Local     *Tree
	Published *Tree
}

// Get returns a known cluster, or nil.
func (d Directory) Get(name logicalcluster.Name) *Cluster {
	if cluster := d.Local.Get(name); cluster != nil {
		return cluster
	}
	return d.Published.Get(name)
}

// Resolve returns the known cluster at a path, or nil.
func (d Directory) Resolve(path logicalcluster.Path) *Cluster {
	if cluster := d.Local.Resolve(path); cluster != nil {
		return cluster
	}
	return d.Published.Resolve(path)
}
