package clustercache

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
)

// counting is a cache whose values are the number of the load that made them.
func counting(maxBytes int, during func(load int) error) *Cache[int] {
	loads := 0
	return &Cache[int]{clusters: map[logicalcluster.Name]map[string]*entry[int]{}, config: Config[int]{
		MaxBytes: maxBytes,
		Part:     func(key keyspace.Key) string { return key.Namespace },
		Load: func(context.Context, logicalcluster.Name, string) (int, int, error) {
			loads++
			return loads, 0, during(loads)
		},
	}}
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
