package v1alpha1

import (
	"strconv"

	corev1 "k8s.io/api/core/v1"
)

const (
	// ShardUnschedulableAnnotationKey, with any value, keeps new workspaces off a shard.
	ShardUnschedulableAnnotationKey = "experimental.core.kcp.io/unschedulable"

	// ShardWorkspacesAnnotationKey is the number of workspaces on a shard, as last heard.
	ShardWorkspacesAnnotationKey = "shard.arbor.dev/workspaces"
	// ShardKeyAnnotationKey is the SHA-256, in hex, of the public key that a shard
	// proves itself with. A shard that lacks it has not joined.
	ShardKeyAnnotationKey = "shard.arbor.dev/key-sha256"
	// ShardInvitationAnnotationKey is the SHA-256, in hex, of the token that lets a shard join.
	ShardInvitationAnnotationKey = "shard.arbor.dev/invitation-sha256"
	// ShardInvitationExpiryAnnotationKey is when that token expires, in RFC 3339.
	ShardInvitationExpiryAnnotationKey = "shard.arbor.dev/invitation-expires"
	// ShardCAAnnotationKey, on the shard that holds root, is the PEM certificate of the shards' CA.
	ShardCAAnnotationKey = "shard.arbor.dev/ca"

	// ShardCapacityWorkspaces is the entry of status.capacity with the most workspaces that a shard takes.
	ShardCapacityWorkspaces corev1.ResourceName = "workspaces"
)

// Joined reports whether the shard is a member, and not only invited.
func (s *Shard) Joined() bool { return s.Annotations[ShardKeyAnnotationKey] != "" }

// Cordoned reports whether the shard takes no new workspaces.
func (s *Shard) Cordoned() bool {
	_, cordoned := s.Annotations[ShardUnschedulableAnnotationKey]
	return cordoned
}

// Workspaces is the number of workspaces on the shard, as last heard.
func (s *Shard) Workspaces() int {
	count, _ := strconv.Atoi(s.Annotations[ShardWorkspacesAnnotationKey])
	return count
}
