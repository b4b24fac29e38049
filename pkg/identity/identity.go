// Package identity says who a user is in a given workspace. Most users are the
// same everywhere. A ServiceAccount belongs to one workspace, and an
// impersonated identity holds in one; elsewhere each is a stranger.
package identity

import (
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apiserver/pkg/authentication/serviceaccount"
	"k8s.io/apiserver/pkg/authentication/user"
)

const (
	// AdminGroup is admin in every workspace but the system ones.
	AdminGroup = "system:kcp:admin"

	// OriginKey is the extra that holds the ID of a ServiceAccount's logical cluster.
	OriginKey = reservedExtras + "cluster-name"
	// ScopesKey is the extra that confines an identity to the cluster in its value, "cluster:<id>".
	ScopesKey = reservedExtras + "scopes"
	// ImpersonatorKey is the extra that names who is acting as this identity.
	ImpersonatorKey = reservedExtras + "impersonator"

	reservedExtras      = "authentication.kcp.io/"
	scopePrefix         = "cluster:"
	clusterGroupPrefix  = "system:cluster:"
	globalAccountPrefix = "system:kcp:serviceaccount:"
)

// Subject is a user as one workspace's RBAC sees them.
type Subject struct {
	// Name is empty for someone whom no binding can name.
	Name   string
	Groups []string
	// Resident marks a ServiceAccount of this workspace.
	Resident bool
	// Stranger marks an identity that belongs to another workspace.
	Stranger bool
}

// In returns who the user is in a cluster.
func In(u user.Info, cluster logicalcluster.Name) Subject {
	if scopes, scoped := u.GetExtra()[ScopesKey]; scoped && !slices.Equal(scopes, []string{scopePrefix + cluster.String()}) {
		return Subject{Stranger: true}
	}
	if !IsServiceAccount(u) {
		return Subject{Name: u.GetName(), Groups: u.GetGroups()}
	}
	origin, ok := Origin(u)
	if !ok {
		return Subject{Stranger: true}
	}
	group := clusterGroupPrefix + origin.String()
	if origin != cluster {
		return Subject{Name: GlobalName(u), Groups: []string{group}, Stranger: true}
	}
	return Subject{Name: u.GetName(), Groups: append(slices.Clip(u.GetGroups()), group), Resident: true}
}

// IsShardAdmin reports whether the user may do anything on this shard.
func IsShardAdmin(u user.Info) bool {
	return slices.Contains(u.GetGroups(), user.SystemPrivilegedGroup)
}

// IsAdmin reports whether the user administers the installation, and so is no
// tenant, as far as this cluster is concerned.
func IsAdmin(u user.Info, cluster logicalcluster.Name) bool {
	return IsShardAdmin(u) || slices.Contains(In(u, cluster).Groups, AdminGroup)
}

// IsImpersonated reports whether somebody else is acting as this user.
func IsImpersonated(u user.Info) bool {
	_, ok := u.GetExtra()[ImpersonatorKey]
	return ok
}

// IsServiceAccount reports whether the user's name is that of a ServiceAccount.
func IsServiceAccount(u user.Info) bool {
	return strings.HasPrefix(u.GetName(), serviceaccount.ServiceAccountUsernamePrefix)
}

// Origin is the cluster that a ServiceAccount lives in.
func Origin(u user.Info) (logicalcluster.Name, bool) {
	values := u.GetExtra()[OriginKey]
	if len(values) != 1 {
		return "", false
	}
	return logicalcluster.Name(values[0]), true
}

// GlobalName is the name that stands for the user in other workspaces. For a
// ServiceAccount it is system:kcp:serviceaccount:<cluster>:<namespace>:<name>.
func GlobalName(u user.Info) string {
	account, isAccount := strings.CutPrefix(u.GetName(), serviceaccount.ServiceAccountUsernamePrefix)
	if !isAccount {
		return u.GetName()
	}
	origin, _ := Origin(u)
	return globalAccountPrefix + origin.String() + ":" + account
}

// WithOrigin returns a ServiceAccount's user as one of this cluster.
func WithOrigin(u user.Info, cluster logicalcluster.Name) user.Info {
	return withExtra(u, OriginKey, cluster.String())
}

// Confined returns the user as an identity that holds in this cluster only.
func Confined(u user.Info, cluster logicalcluster.Name) user.Info {
	return withExtra(u, ScopesKey, scopePrefix+cluster.String())
}

func withExtra(u user.Info, key, value string) user.Info {
	extra := map[string][]string{key: {value}}
	for k, v := range u.GetExtra() {
		if k != key {
			extra[k] = v
		}
	}
	return &user.DefaultInfo{Name: u.GetName(), UID: u.GetUID(), Groups: u.GetGroups(), Extra: extra}
}
