package namespace

import (
	"context"
	"sync"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestFence(t *testing.T) {
	ctx, client := t.Context(), etcdtest.Start(t)
	changes, err := feed.New(ctx, client)
	must(t, err)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		if err := changes.Run(ctx); err != nil {
			t.Error(err)
		}
	})
	backend := store.New(client, changes, nil)
	stores, err := core.Install(registry.New(backend), core.Options{})
	must(t, err)
	backend.AddFence(NewCache(backend, stores.Namespaces).Fence)
	// This fence runs when the other has consented, and deletes the namespace at that worst moment.
	backend.AddFence(func(ctx context.Context, key keyspace.Key) (*store.Anchor, error) {
		if key.Name != "late" {
			return nil, nil
		}
		return nil, stores.Namespaces.Delete(ctx, keyspace.Ref{Cluster: key.Cluster, Name: key.Namespace}, nil)
	})
	create := func(cluster logicalcluster.Name, name string) error {
		_, err := stores.ConfigMaps.Create(ctx, cluster, &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: "app", Name: name}})
		return err
	}

	for _, cluster := range []logicalcluster.Name{"a", "a1"} {
		if err := create(cluster, "early"); !apierrors.IsNotFound(err) {
			t.Fatalf("before %s has the namespace: want NotFound, got %v", cluster, err)
		}
		must(t, stores.Namespaces.Ensure(ctx, cluster, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "app"}}))
		must(t, create(cluster, "early"))
	}
	if err := create("a", "late"); !apierrors.HasStatusCause(err, corev1.NamespaceTerminatingCause) {
		t.Fatalf("racing with the deletion: want the cause %s, got %v", corev1.NamespaceTerminatingCause, err)
	}
	must(t, create("a1", "unaffected"))
}
