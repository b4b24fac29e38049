// Package keyspace is the layout of objects in etcd:
//
//	/registry/<group>/<resource>/[<origin>/]<cluster>/[<namespace>/]<name>
//
// The resource comes first, so that a list across clusters is one range. A key
// holds the cluster's ID and never its path.
package keyspace

import (
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

const (
	// Root is the prefix of every object's key.
	Root = "/registry"

	// CustomResources is the origin of objects that a CustomResourceDefinition defines.
	CustomResources = "customresources"

	// coreGroup stands for the group without a name. A tenant's group has a dot,
	// so it cannot collide.
	coreGroup = "core"

	// identityLength is that of an origin that is a SHA-256 in hex. No cluster's
	// name is as long.
	identityLength = 64
)

// Location says where the objects of one resource are kept, in all clusters.
type Location struct {
	schema.GroupResource
	// Origin tells apart resources of one name that tenants define in different
	// ways. It is empty for a built-in resource.
	Origin string
}

// ResourcePrefix is the location's prefix below Root.
func (l Location) ResourcePrefix() string {
	group := l.Group
	if group == "" {
		group = coreGroup
	}
	prefix := "/" + group + "/" + l.Resource
	if l.Origin != "" {
		prefix += "/" + l.Origin
	}
	return prefix
}

// Prefix is what the keys in this location start with, in all clusters.
func (l Location) Prefix() string { return Root + l.ResourcePrefix() + "/" }

// PrefixIn is what one cluster's keys start with; with a namespace, only those in it.
func (l Location) PrefixIn(cluster logicalcluster.Name, namespace string) string {
	prefix := l.Prefix() + cluster.String() + "/"
	if namespace != "" {
		prefix += namespace + "/"
	}
	return prefix
}

// Ref names an object of a known resource. It is the key of work queues.
type Ref struct {
	Cluster   logicalcluster.Name
	Namespace string
	Name      string
}

// String is the form for logs: cluster|namespace/name.
func (r Ref) String() string {
	if r.Namespace == "" {
		return r.Cluster.String() + "|" + r.Name
	}
	return r.Cluster.String() + "|" + r.Namespace + "/" + r.Name
}

// Key names one stored object.
type Key struct {
	Location
	Ref
}

// String is the key in etcd.
func (k Key) String() string { return k.PrefixIn(k.Cluster, k.Namespace) + k.Name }

// Parse is the inverse of Key.String. It reports false for a key that is no object's.
func Parse(raw string) (Key, bool) {
	rest, ok := strings.CutPrefix(raw, Root+"/")
	if !ok || strings.Contains(raw, "//") || strings.HasSuffix(rest, "/") {
		return Key{}, false
	}
	next := func() (segment string) {
		segment, rest, _ = strings.Cut(rest, "/")
		return segment
	}
	var key Key
	if key.Group = next(); key.Group == coreGroup {
		key.Group = ""
	}
	key.Resource = next()
	cluster := next()
	if isOrigin(cluster) {
		key.Origin, cluster = cluster, next()
	}
	key.Cluster = logicalcluster.Name(cluster)
	if key.Name = next(); rest != "" {
		key.Namespace, key.Name = key.Name, next()
	}
	if key.Name == "" || rest != "" {
		return Key{}, false
	}
	return key, true
}

func isOrigin(segment string) bool {
	return segment == CustomResources || (len(segment) == identityLength && !strings.Contains(segment, ":"))
}
