package dynamic

import (
	"context"
	"errors"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

func TestStoredObjectsNeedNoSchemaAndLoseNothing(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, client := t.Context(), etcdtest.Start(t)
	changes, err := feed.New(ctx, client)
	must(err)
	backend := store.New(client, changes, nil)
	d, err := Define(widgets(1, nil), keyspace.CustomResources, func(context.Context) (*Spec, error) { return nil, errors.New("the spec was loaded") })
	must(err)
	objects := d.Stored(backend).Objects

	// The definition has neither this version nor this field.
	const content = `"items":[9007199254740993]`
	key := keyspace.Key{Location: d.Location, Ref: keyspace.Ref{Cluster: "one", Namespace: "default", Name: "held"}}
	_, err = client.Put(ctx, key.String(), `{"apiVersion":"example.com/v0","kind":"Widget",`+content+
		`,"metadata":{"name":"held","namespace":"default","uid":"u","creationTimestamp":"2026-01-01T00:00:00Z","finalizers":["example.com/hold"]}}`)
	must(err)

	must(objects.Delete(ctx, key.Ref, nil))
	must(objects.UpdateMetadata(ctx, key.Ref, func(obj metav1.Object) error {
		obj.SetLabels(map[string]string{"edited": "yes"})
		return nil
	}))
	entry, _, err := backend.Get(ctx, key)
	must(err)
	for _, want := range []string{content, "example.com/v0", "deletionTimestamp", `"edited":"yes"`} {
		if !strings.Contains(string(entry.Value), want) {
			t.Errorf("%s lacks %s", entry.Value, want)
		}
	}

	must(objects.UpdateMetadata(ctx, key.Ref, func(obj metav1.Object) error {
		obj.SetFinalizers(nil)
		return nil
	}))
	if _, exists, err := backend.Get(ctx, key); exists || err != nil {
		t.Errorf("the object outlived its last finalizer (%v)", err)
	}
}
