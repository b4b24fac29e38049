// Package bootstrap holds the objects that a server starts with.
package bootstrap

import "embed"

// Files has a directory for each set of objects: system goes into system:admin,
// the others into root.
//
//go:embed */*.yaml
var Files embed.FS
