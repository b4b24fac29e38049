package garbage

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/keyspace"
)

func dependent(cluster logicalcluster.Name, name string, owner types.UID) object {
	return object{
		key:    keyspace.Key{Location: configMaps, Ref: keyspace.Ref{Cluster: cluster, Namespace: "default", Name: name}},
		owners: []metav1.OwnerReference{{UID: owner}},
	}
}

func scanOf(objects ...object) scanFunc {
	return func(_ context.Context, _ logicalcluster.Name, visit func(object) error) (err error) {
		for _, obj := range objects {
			err = errors.Join(err, visit(obj))
		}
		return err
	}
}

func wantDependents(t *testing.T, x *index, cluster logicalcluster.Name, scan scanFunc, want int) {
	t.Helper()
	found, err := x.family(t.Context(), cluster, "owner", scan)
	if err != nil || len(found.dependents) != want {
		t.Fatalf("in %s: want %d dependents, got %v, %v", cluster, want, found.dependents, err)
	}
}

func TestIndexKeepsWritesThatAScanMisses(t *testing.T) {
	x := newIndex(indexBytes)
	late := dependent("a", "late", "owner")
	wantDependents(t, x, "a", func(_ context.Context, _ logicalcluster.Name, visit func(object) error) error {
		x.update(object{key: late.key}, late)
		return visit(dependent("a", "early", "owner"))
	}, 2)
	wantDependents(t, x, "b", scanOf(), 0)
	x.update(late, object{key: late.key})
	wantDependents(t, x, "a", nil, 1)
}

func TestIndexDoesNotKeepAFailedScan(t *testing.T) {
	x, broken := newIndex(indexBytes), errors.New("etcd is away")
	_, err := x.family(t.Context(), "a", "owner", func(context.Context, logicalcluster.Name, func(object) error) error { return broken })
	if !errors.Is(err, broken) {
		t.Fatalf("got %v", err)
	}
	wantDependents(t, x, "a", scanOf(dependent("a", "one", "owner")), 1)
}

func TestIndexIsBounded(t *testing.T) {
	const room = 10
	x := newIndex(room * (graphBytes + linkBytes))
	var clusters []logicalcluster.Name
	for i := range 10 * room {
		cluster := logicalcluster.Name(fmt.Sprint("c", i))
		clusters = append(clusters, cluster)
		x.notice(cluster)
		wantDependents(t, x, cluster, scanOf(dependent(cluster, "one", "owner")), 1)
	}
	if len(x.graphs) != room {
		t.Errorf("%d graphs are kept, want %d", len(x.graphs), room)
	}
	if !x.mayOwn(clusters[0], "owner") {
		t.Error("an owner was forgotten with its graph")
	}
	for _, cluster := range clusters {
		x.forget(cluster)
	}
	if left := x.bytes + len(x.graphs) + len(x.noticed) + x.recent.Len(); left != 0 {
		t.Errorf("the index holds %d bytes, %d graphs and %d names of deleted workspaces", x.bytes, len(x.graphs), len(x.noticed))
	}
}
