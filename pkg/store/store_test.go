package store

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

var configMaps = keyspace.Location{GroupResource: schema.GroupResource{Resource: "configmaps"}}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t *testing.T) (*Backend, storage.Interface) {
	client := etcdtest.Start(t)
	changes := must(feed.New(t.Context(), client))
	go func() { _ = changes.Run(t.Context()) }()
	backend := New(client, changes, nil)

	scheme := runtime.NewScheme()
	scheme.AddKnownTypes(corev1.SchemeGroupVersion, &corev1.ConfigMap{})
	options := backend.RESTOptions(configMaps, protobuf.NewSerializer(scheme, scheme), nil)
	s, _, err := options.Decorator(nil, options.ResourcePrefix, nil,
		func() runtime.Object { return &corev1.ConfigMap{} }, func() runtime.Object { return &corev1.ConfigMapList{} }, nil, nil, nil)
	return backend, must(s, err)
}

func create(ctx context.Context, s storage.Interface, name string) error {
	obj := &corev1.ConfigMap{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "ConfigMap"}, ObjectMeta: metav1.ObjectMeta{Namespace: "ns", Name: name}}
	return s.Create(ctx, configMaps.ResourcePrefix()+"/ns/"+name, obj, nil, 0)
}

func keyOf(cluster logicalcluster.Name, name string) keyspace.Key {
	return keyspace.Key{Location: configMaps, Ref: keyspace.Ref{Cluster: cluster, Namespace: "ns", Name: name}}
}

func TestWritesNeedOneCluster(t *testing.T) {
	_, s := start(t)
	inA := multicluster.WithCluster(t.Context(), "a")
	for name, ctx := range map[string]context.Context{"none": t.Context(), "wildcard": multicluster.WithWildcard(inA)} {
		if err := create(ctx, s, "x"); !errors.Is(err, multicluster.ErrNoCluster) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestTrackedWriteIsSeenBeforeItIsAnswered(t *testing.T) {
	backend, s := start(t)
	seen := make(chan string, 1)
	backend.feed.Track(func(c feed.Change) { seen <- c.Name }, configMaps.GroupResource)
	for i := range 100 {
		if err := create(multicluster.WithCluster(t.Context(), "a"), s, fmt.Sprint(i)); err != nil || len(seen) == 0 {
			t.Fatalf("create %d: %v, seen %d", i, err, len(seen))
		}
		<-seen
	}
}

// The anchor changes between the fence's consent and the write.
func TestCreateAsksAgainWhenItsAnchorMoves(t *testing.T) {
	backend, s := start(t)
	ctx, closed := multicluster.WithCluster(t.Context(), "a"), errors.New("closed")
	anchor := keyOf("a", "anchor")
	var answers []error
	backend.AddFence(func(context.Context, keyspace.Key) (*Anchor, error) {
		answer := answers[0]
		revision := must(backend.client.Put(ctx, anchor.String(), "1")).Header.Revision
		if answers = answers[1:]; len(answers) > 0 {
			must(backend.client.Put(ctx, anchor.String(), "2"))
		}
		return &Anchor{Key: anchor, Revision: revision}, answer
	})
	for name, last := range map[string]error{"admitted": nil, "refused": closed} {
		answers = []error{nil, last}
		err := create(ctx, s, name)
		_, exists, _ := backend.Get(ctx, keyOf("a", name))
		if !errors.Is(err, last) || exists != (last == nil) || len(answers) > 0 {
			t.Errorf("%s: %v, exists %v, %d answers left", name, err, exists, len(answers))
		}
	}
}

func TestScanPagesThroughOneCluster(t *testing.T) {
	backend, s := start(t)
	for cluster, count := range map[logicalcluster.Name]int{"a": pageSize + 10, "a1": 1, "a-1": 1} {
		for i := range count {
			if err := create(multicluster.WithCluster(t.Context(), cluster), s, fmt.Sprint(i)); err != nil {
				t.Fatal(err)
			}
		}
	}
	names := map[string]bool{}
	err := backend.Scan(t.Context(), []string{configMaps.PrefixIn("a", "")}, func(entry Entry) error {
		meta := must(backend.Metadata(t.Context(), entry.Key, entry.Value))
		if logicalcluster.From(meta) != "a" || meta.Name != entry.Name || names[meta.Name] {
			t.Errorf("%s has %+v", entry.Key, meta)
		}
		names[meta.Name] = true
		return nil
	})
	if err != nil || len(names) != pageSize+10 {
		t.Errorf("got %d objects, %v", len(names), err)
	}
}

func TestStaleCopyWriterIsOvertaken(t *testing.T) {
	backend, _ := start(t)
	ctx, key := t.Context(), keyOf("far", "x")
	slow, quick := must(backend.NewCopyWriter(ctx, "eu")), must(backend.NewCopyWriter(ctx, "eu"))
	if err := quick.Put(ctx, key, []byte("new")); err != nil {
		t.Fatal(err)
	}
	if err := slow.Put(ctx, key, []byte("old")); !errors.Is(err, ErrOvertaken) {
		t.Errorf("got %v", err)
	}
	if entry, _, err := backend.GetShared(ctx, key); err != nil || string(entry.Value) != "new" {
		t.Errorf("the copy is %q, %v", entry.Value, err)
	}
}
