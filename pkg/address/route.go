package address

import "strings"

// Route is the class of what follows the address in a URL.
type Route int

const (
	// Unknown routes are not served.
	Unknown Route = iota
	// Public routes need no credentials, and are the same under any address.
	Public
	// Shard routes speak of the whole process, so root's RBAC decides on them, under any address.
	Shard
	// Workspace routes are the Kubernetes API of the addressed workspace.
	Workspace
)

// RouteOf classifies a path from which the address was removed.
func RouteOf(path string) Route {
	first, _, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	switch first {
	case "api", "apis", "openapi":
		return Workspace
	case "readyz", "livez", "healthz", "version":
		return Public
	case "metrics", "debug", "backup":
		return Shard
	default:
		return Unknown
	}
}
