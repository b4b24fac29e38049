package tree

import (
	"crypto/rand"
	"strconv"
	"strings"
	"unique"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/keyspace"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	// Root is the cluster at the top of the tree.
	Root logicalcluster.Name = "root"
	// SystemAdmin holds the bootstrap RBAC and the shard's own state.
	SystemAdmin logicalcluster.Name = "system:admin"

	// MaxDepth is the most segments that a workspace's path has, root included.
	MaxDepth = 20

	idLength   = 16
	idAlphabet = "0123456789abcdefghijklmnopqrstuvwxyz"
)

// Cluster is what each request needs to know of a logical cluster. It is never modified.
type Cluster struct {
	Name  logicalcluster.Name
	Path  logicalcluster.Path
	Type  tenancyv1alpha1.WorkspaceTypeReference
	Phase corev1alpha1.LogicalClusterPhaseType
	Shard string
	// Doomed is set from the moment that deletion is asked for.
	Doomed         bool
	RequiredGroups string
	// URL is that of the shard, as the cluster's status has it.
	URL string
	// Revision is that of the LogicalCluster object.
	Revision int64
}

// Describe reduces a LogicalCluster to its record.
func Describe(name logicalcluster.Name, lc *corev1alpha1.LogicalCluster) *Cluster {
	typePath, typeName := logicalcluster.NewPath(lc.Annotations[tenancyv1alpha1.LogicalClusterTypeAnnotationKey]).Split()
	revision, _ := strconv.ParseInt(lc.ResourceVersion, 10, 64)
	base, _, _ := strings.Cut(lc.Status.URL, "/clusters/")
	// The name is part of a key, and most other texts are the same for many clusters.
	return &Cluster{
		Name:           logicalcluster.Name(strings.Clone(name.String())),
		Path:           logicalcluster.NewPath(lc.Annotations[corev1alpha1.LogicalClusterPathAnnotationKey]),
		Type:           tenancyv1alpha1.WorkspaceTypeReference{Path: shared(typePath.String()), Name: shared(tenancyv1alpha1.WorkspaceTypeName(typeName))},
		Phase:          shared(lc.Status.Phase),
		Shard:          shared(lc.Annotations[corev1alpha1.LogicalClusterShardAnnotationKey]),
		Doomed:         lc.DeletionTimestamp != nil,
		RequiredGroups: lc.Annotations[corev1alpha1.RequiredGroupsAnnotationKey],
		URL:            shared(base),
		Revision:       revision,
	}
}

func shared[T ~string](text T) T { return unique.Make(text).Value() }

// RefOf names a cluster's LogicalCluster object.
func RefOf(name logicalcluster.Name) keyspace.Ref {
	return keyspace.Ref{Cluster: name, Name: corev1alpha1.LogicalClusterName}
}

// IsSystem reports whether a cluster is one of the shard's own, outside the tree.
func IsSystem(name logicalcluster.Name) bool { return strings.HasPrefix(name.String(), "system:") }

// Depth is the number of segments in a path.
func Depth(path logicalcluster.Path) int { return strings.Count(path.String(), ":") + 1 }

// NewName draws the ID of a new cluster. With 82 random bits, none comes twice.
func NewName() logicalcluster.Name {
	// Bytes from this value on would favour the first characters.
	const unbiased = 256 - 256%len(idAlphabet)
	id := make([]byte, 0, idLength)
	for len(id) < idLength {
		var random [2 * idLength]byte
		_, _ = rand.Read(random[:]) // never fails
		for _, b := range random {
			if int(b) < unbiased && len(id) < idLength {
				id = append(id, idAlphabet[int(b)%len(idAlphabet)])
			}
		}
	}
	return logicalcluster.Name(id)
}

// IsID reports whether a name has the form that NewName gives.
func IsID(name logicalcluster.Name) bool {
	return len(name) == idLength && strings.Trim(name.String(), idAlphabet) == ""
}
