//go:build !linux

package launch

import "syscall"

// Only Linux can tie a child's life to its parent's. Elsewhere a child outlives a parent that crashes.
func dieWithParent() *syscall.SysProcAttr {
	return nil
}
