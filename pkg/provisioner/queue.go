package provisioner

import (
	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
)

// newQueue returns a queue in which workspaces take turns, so that one with many Environments holds up no other.
func newQueue(workspaceOf func(types.UID) logicalcluster.Name) workqueue.TypedRateLimitingInterface[types.UID] {
	queue := workqueue.NewTypedWithConfig(workqueue.TypedQueueConfig[types.UID]{
		Queue: &turns{workspaceOf: workspaceOf, waiting: map[logicalcluster.Name][]types.UID{}},
	})
	return workqueue.NewTypedRateLimitingQueueWithConfig(
		workqueue.NewTypedItemExponentialFailureRateLimiter[types.UID](firstRetry, slowestRetry),
		workqueue.TypedRateLimitingQueueConfig[types.UID]{
			DelayingQueue: workqueue.NewTypedDelayingQueueWithConfig(workqueue.TypedDelayingQueueConfig[types.UID]{Queue: queue}),
		})
}

// turns is a workqueue.Queue. The work queue's lock guards it.
type turns struct {
	workspaceOf func(types.UID) logicalcluster.Name
	// order has each key of waiting once.
	order   []logicalcluster.Name
	waiting map[logicalcluster.Name][]types.UID
	count   int
}

func (*turns) Touch(types.UID) {}

func (t *turns) Len() int { return t.count }

func (t *turns) Push(uid types.UID) {
	workspace := t.workspaceOf(uid)
	if len(t.waiting[workspace]) == 0 {
		t.order = append(t.order, workspace)
	}
	t.waiting[workspace] = append(t.waiting[workspace], uid)
	t.count++
}

func (t *turns) Pop() types.UID {
	workspace := t.order[0]
	t.order = t.order[1:]
	uids := t.waiting[workspace]
	if len(uids) == 1 {
		delete(t.waiting, workspace)
	} else {
		t.order, t.waiting[workspace] = append(t.order, workspace), uids[1:]
	}
	t.count--
	return uids[0]
}
