package provisioner

import (
	"slices"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/types"
)

func TestWorkspacesTakeTurns(t *testing.T) {
	queue := newQueue(func(uid types.UID) logicalcluster.Name { return logicalcluster.Name(uid[:1]) })
	defer queue.ShutDown()
	for _, uid := range []types.UID{"a1", "a2", "a3", "a4", "a1", "b1", "c1", "b2"} {
		queue.Add(uid)
	}
	var got []types.UID
	for queue.Len() > 0 {
		uid, _ := queue.Get()
		got = append(got, uid)
	}
	if want := []types.UID{"a1", "b1", "c1", "a2", "b2", "a3", "a4"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
