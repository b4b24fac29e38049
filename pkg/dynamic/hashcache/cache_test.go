package hashcache

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"arbor.dev/arbor/pkg/recent"
)

func TestEvictsTheLeastRecentlyUsed(t *testing.T) {
	c := New[string](100)
	var built []string
	for _, use := range []struct {
		key   string
		bytes int
	}{{"a", 40}, {"b", 40}, {"a", 40}, {"c", 40}, {"huge", 101}, {"huge", 101}, {"a", 40}, {"c", 40}, {"b", 40}} {
		got, err := c.Get(t.Context(), use.key, func() (string, int, error) {
			built = append(built, use.key)
			return use.key, use.bytes, nil
		})
		if err != nil || got != use.key || c.bytes > c.maxBytes {
			t.Fatalf("Get(%s) = %q, %v, with %d bytes held", use.key, got, err, c.bytes)
		}
	}
	if want := []string{"a", "b", "c", "huge", "huge", "b"}; !slices.Equal(built, want) {
		t.Errorf("built %v, want %v", built, want)
	}
}

func TestSharesAValueButNotAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New[int](100)
		failure, release := errors.New("about another workspace"), make(chan struct{})
		var callers sync.WaitGroup
		callers.Go(func() {
			_, err := c.Get(t.Context(), "key", func() (int, int, error) {
				<-release
				return 0, 0, failure
			})
			if !errors.Is(err, failure) {
				t.Errorf("the first caller got %v", err)
			}
		})
		synctest.Wait()
		builds := 0
		for range 5 {
			callers.Go(func() {
				got, err := c.Get(t.Context(), "key", func() (int, int, error) {
					builds++
					return builds, 1, nil
				})
				if got != 1 || err != nil {
					t.Errorf("a waiting caller got %d, %v", got, err)
				}
			})
		}
		synctest.Wait()
		close(release)
		callers.Wait()
	})
}

func TestUnusedValuesGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, builds := New[int](100), 0
		want := func(key string, build int) {
			t.Helper()
			got, err := c.Get(t.Context(), key, func() (int, int, error) {
				builds++
				return builds, 1, nil
			})
			if got != build || err != nil {
				t.Errorf("%s is from build %d (%v), want %d", key, got, err, build)
			}
		}
		// The second round finds the cache empty and its timer stopped.
		for _, before := range []int{0, 3} {
			want("idle", before+1)
			for range 4 {
				want("busy", before+2)
				time.Sleep(recent.Period - time.Second)
			}
			want("idle", before+3)
			time.Sleep(2*recent.Period + time.Second)
			c.mu.Lock()
			if len(c.entries) != 0 || c.bytes != 0 {
				t.Errorf("at rest it holds %d entries in %d bytes", len(c.entries), c.bytes)
			}
			c.mu.Unlock()
		}
	})
}
