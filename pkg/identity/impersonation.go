package identity

import (
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apiserver/pkg/authentication/user"
)

// Impersonate returns the identity that a caller gets who was allowed, in this
// cluster, to act as wanted. Anyone is admin somewhere, so the result holds in
// that cluster only and has no privilege that reaches beyond it.
func Impersonate(caller, wanted user.Info, cluster logicalcluster.Name) (user.Info, error) {
	if !IsShardAdmin(caller) {
		held := In(caller, cluster).Groups
		for _, group := range wanted.GetGroups() {
			if isPrivileged(group) && !slices.Contains(held, group) {
				return nil, fmt.Errorf("the group %q is privileged and cannot be gained by impersonation", group)
			}
		}
		for key := range wanted.GetExtra() {
			if strings.HasPrefix(key, reservedExtras) {
				return nil, fmt.Errorf("the extra %q is set by the server and cannot be impersonated", key)
			}
		}
		wanted = Confined(wanted, cluster)
	}
	if _, ok := Origin(wanted); !ok && IsServiceAccount(wanted) {
		wanted = WithOrigin(wanted, cluster)
	}
	return withExtra(wanted, ImpersonatorKey, GlobalName(caller)), nil
}

func isPrivileged(group string) bool {
	return group == user.SystemPrivilegedGroup || strings.HasPrefix(group, "system:kcp:") || strings.HasPrefix(group, clusterGroupPrefix)
}
