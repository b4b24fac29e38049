//go:build linux || darwin

package etcd

import (
	"math"
	"syscall"
)

// freeBytes is the room on the file system of dir. One that does not tell counts as endless.
func freeBytes(dir string) int64 {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(dir, &stat); err != nil || stat.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(min(stat.Bavail*uint64(stat.Bsize), math.MaxInt64))
}
