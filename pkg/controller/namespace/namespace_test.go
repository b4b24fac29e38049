package namespace

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/purge"
)

func changeOf(ref keyspace.Ref) feed.Change { return feed.Change{Key: keyspace.Key{Ref: ref}} }

func TestOnlyTerminatingNamespacesAreFollowed(t *testing.T) {
	var (
		d      deleter
		queued []keyspace.Ref
		app    = keyspace.Ref{Cluster: "a", Name: "app"}
		inside = keyspace.Ref{Cluster: "a", Namespace: "app", Name: "x"}
	)
	enqueue := func(ref keyspace.Ref) { queued = append(queued, ref) }
	sweep, stop := context.WithCancel(t.Context())
	d.terminating.follow(app, stop)
	for _, ref := range []keyspace.Ref{inside, app, {Cluster: "a1", Namespace: "app", Name: "x"}, {Cluster: "a", Namespace: "app1", Name: "x"}} {
		d.contentChanged(changeOf(ref), enqueue)
	}

	d.namespaceChanged(changeOf(app), enqueue)
	if sweep.Err() == nil {
		t.Error("the sweep of a namespace that is gone goes on, and could take its successor's content")
	}
	d.contentChanged(changeOf(inside), enqueue)
	if !slices.Equal(queued, []keyspace.Ref{app}) {
		t.Errorf("want %v queued once, got %v", app, queued)
	}
}

func TestAFailedSweepReleasesNothing(t *testing.T) {
	held := outcome{remaining: purge.Remaining{Resources: purge.Tally{"secrets": 1}, Finalizers: purge.Tally{"example.com/a": 1}}}
	for want, failed := range map[corev1.NamespaceConditionType]outcome{
		corev1.NamespaceDeletionDiscoveryFailure: {discoveryErr: errors.New("broken")},
		corev1.NamespaceDeletionContentFailure:   {deletionErr: errors.New("broken")},
	} {
		var status corev1.NamespaceStatus
		held.setConditions(&status)
		earlier := metav1.NewTime(time.Unix(1, 0))
		for i := range status.Conditions {
			status.Conditions[i].LastTransitionTime = earlier
		}
		if failed.setConditions(&status); failed.emptied() {
			t.Errorf("%s counts as emptied", want)
		}
		var changed []corev1.NamespaceConditionType
		for _, condition := range status.Conditions {
			if !condition.LastTransitionTime.Equal(&earlier) {
				changed = append(changed, condition.Type)
			}
		}
		if !slices.Equal(changed, []corev1.NamespaceConditionType{want}) {
			t.Errorf("want only %s to change, got %v", want, changed)
		}
	}
}
