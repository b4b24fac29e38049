//go:build !linux && !darwin

package etcd

import "math"

// freeBytes counts the disk as endless on systems where it is not measured.
func freeBytes(string) int64 { return math.MaxInt64 }
