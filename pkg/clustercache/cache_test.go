package clustercache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/recent"
)

// counting is a cache whose values are the number of the load that made them.
func counting(maxBytes int, during func(load int) error) *Cache[int] {
	loads := 0
	return newCache(Config[int]{
		MaxBytes: maxBytes,
		Part:     func(key keyspace.Key) string { return key.Namespace },
		Load: func(context.Context, logicalcluster.Name, string) (int, int, error) {
			loads++
			return loads, 0, during(loads)
		},
	})
}

func change(cluster logicalcluster.Name, namespace string) feed.Change {
	return feed.Change{Key: keyspace.Key{Ref: keyspace.Ref{Cluster: cluster, Namespace: namespace}}}
}

func want(t *testing.T, c *Cache[int], cluster logicalcluster.Name, part string, load int) {
	t.Helper()
	if got, err := c.Get(t.Context(), cluster, part); got != load || err != nil {
		t.Errorf("%s/%s is from load %d (%v), want %d", cluster, part, got, err, load)
	}
}

func TestChangeDropsItsOwnPartOnly(t *testing.T) {
	c := counting(1<<20, func(int) error { return nil })
	want(t, c, "a", "x", 1)
	want(t, c, "a", "y", 2)
	want(t, c, "b", "x", 3)
	c.outdate(change("a", "x"))
	want(t, c, "a", "y", 2)
	want(t, c, "b", "x", 3)
	want(t, c, "a", "x", 4)
	c.forgetDeleted(change("a", ""))
	if len(c.clusters) != 1 || c.recent.Len() != 1 {
		t.Errorf("after the cluster's deletion there are %d clusters and %d entries", len(c.clusters), c.recent.Len())
	}
}

func TestLoadThatAChangeOvertakesIsNotKept(t *testing.T) {
	var c *Cache[int]
	c = counting(1<<20, func(load int) error {
		if load == 1 {
			c.outdate(change("a", "x"))
		}
		return nil
	})
	want(t, c, "a", "x", 1)
	want(t, c, "a", "x", 2)
	want(t, c, "a", "x", 2)
}

func TestErrorIsNotKept(t *testing.T) {
	failure := errors.New("etcd is away")
	c := counting(1<<20, func(load int) error { return map[int]error{1: failure}[load] })
	if _, err := c.Get(t.Context(), "a", "x"); !errors.Is(err, failure) {
		t.Errorf("got %v", err)
	}
	want(t, c, "a", "x", 2)
}

func TestLeastRecentlyUsedGoFirst(t *testing.T) {
	c := counting(10*entryOverhead, func(int) error { return nil })
	for i := range 100 {
		want(t, c, logicalcluster.Name(fmt.Sprint(i)), "", i+1)
		want(t, c, "0", "", 1)
	}
	if len(c.clusters) != 10 {
		t.Errorf("it holds %d clusters, want 10", len(c.clusters))
	}
}

func TestEntryKeepsNoPartOfTheURL(t *testing.T) {
	c := counting(1<<20, func(int) error { return nil })
	cluster, part, _ := strings.Cut(strings.Clone("cluster/part"), "/")
	want(t, c, logicalcluster.Name(cluster), part, 1)
	for name, parts := range c.clusters {
		for key, e := range parts {
			for _, kept := range []string{name.String(), key, e.cluster.String(), e.part} {
				if data := unsafe.StringData(kept); data == unsafe.StringData(cluster) || data == unsafe.StringData(part) {
					t.Errorf("%q is the caller's memory", kept)
				}
			}
		}
	}
}

func TestUnusedEntriesGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := counting(1<<20, func(int) error { return nil })
		c.forgetDeleted(change("deleted", ""))
		want(t, c, "deleted", "", 1)
		for range 4 {
			want(t, c, "busy", "", 2)
			time.Sleep(recent.Period - time.Second)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.clusters) != 1 || c.bytes != entryOverhead {
			t.Errorf("it holds %d clusters in %d bytes, want the busy one", len(c.clusters), c.bytes)
		}
	})
}
