package e2e

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/test/framework"
)

func TestWatchOfOneNameStartsWithNothingFromTheNextWorkspace(t *testing.T) {
	t.Parallel()
	own := framework.NewWorkspace(t)
	next := framework.NewWorkspace(t, framework.OnShard(own.Shard))
	if next.ID < own.ID {
		own, next = next, own
	}
	putConfigMap(t, next, "same", "theirs")
	events, err := configMapsIn(own, framework.Admin).Watch(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=same"})
	framework.NoError(t, err, "watch")
	defer events.Stop()
	putConfigMap(t, own, "same", "own")
	wantConfigMapEvent(t, events, watch.Added, own, "same", "own")
}
