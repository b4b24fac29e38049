package keyspace

import (
	"cmp"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// copyPrefix starts the group under which a shard keeps copies of other shards'
// objects. No API group has a colon, so nothing lists them by accident.
const copyPrefix = "copy:"

// Copy is where a shard keeps this location's objects from other shards.
func (l Location) Copy() Location {
	l.Group = copyPrefix + cmp.Or(l.Group, coreGroup)
	return l
}

// IsCopy reports whether the location holds copies.
func (l Location) IsCopy() bool { return strings.HasPrefix(l.Group, copyPrefix) }

// Original is the inverse of Copy. It leaves any other location as it is.
func (l Location) Original() Location {
	if l.Group = strings.TrimPrefix(l.Group, copyPrefix); l.Group == coreGroup {
		l.Group = ""
	}
	return l
}

// SharedPrefixes is PrefixIn for a cluster that may be on another shard. At most
// one of the prefixes has keys.
func (l Location) SharedPrefixes(cluster logicalcluster.Name, namespace string) []string {
	return []string{l.PrefixIn(cluster, namespace), l.Copy().PrefixIn(cluster, namespace)}
}

// WithCopies adds to resources the names under which their copies change.
func WithCopies(resources ...schema.GroupResource) []schema.GroupResource {
	all := slices.Clone(resources)
	for _, resource := range resources {
		all = append(all, Location{GroupResource: resource}.Copy().GroupResource)
	}
	return all
}
