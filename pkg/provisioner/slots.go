package provisioner

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/utils/keymutex"

	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/problem"
	"arbor.dev/arbor/pkg/provisioner/release"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// slots serializes the starts in a namespace that has a limit, and knows who waits there.
type slots struct {
	starts keymutex.KeyMutex

	mu      sync.Mutex
	waiting map[string]sets.Set[types.UID]
}

func newSlots() *slots {
	const locks = 256
	return &slots{starts: keymutex.NewHashed(locks), waiting: map[string]sets.Set[types.UID]{}}
}

func (s *slots) wait(namespace string, uid types.UID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting[namespace] == nil {
		s.waiting[namespace] = sets.New[types.UID]()
	}
	s.waiting[namespace].Insert(uid)
}

// wake returns and forgets those who wait in a namespace.
func (s *slots) wake(namespace string) []types.UID {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer delete(s.waiting, namespace)
	return s.waiting[namespace].UnsortedList()
}

// holdsSlot lets an Environment keep its place while its pod is replaced.
func holdsSlot(state release.State) bool { return state.Deployed && state.Running }

// takeSlot checks that the namespace has room for another pod. Nobody else starts one there until unlock.
func (p *pass) takeSlot(ctx context.Context) (unlock func(), err error) {
	if p.options.maxRunning == unlimited {
		return func() {}, nil
	}
	namespace := p.entry.Placement.Namespace
	p.slots.starts.LockKey(namespace)
	unlock = func() { _ = p.slots.starts.UnlockKey(namespace) } // It cannot fail.
	holders, err := p.slotHolders(ctx, namespace)
	if err == nil && len(holders) >= p.options.maxRunning {
		// Room that came just before this is found by the retry.
		p.slots.wait(namespace, p.entry.UID)
		const named = 5
		err = problem.Waiting(envv1alpha1.ReasonRunningLimit, "namespace %s runs at most %d at a time; waiting for a stop of: %s",
			namespace, p.options.maxRunning, strings.Join(holders[:min(len(holders), named)], ", "))
	}
	if err != nil {
		unlock()
	}
	return unlock, err
}

// slotHolders names the other Environments that have a pod in the namespace, or are about to again.
func (p *pass) slotHolders(ctx context.Context, namespace string) ([]string, error) {
	pods, err := p.compute.metadata.Resource(corev1.SchemeGroupVersion.WithResource("pods")).Namespace(namespace).
		List(ctx, metav1.ListOptions{LabelSelector: chart.EnvironmentUIDLabel})
	if err != nil {
		return nil, err
	}
	holders := sets.New[types.UID]()
	for _, pod := range pods.Items {
		holders.Insert(environmentOf(&pod))
	}
	for uid, state := range p.compute.cache.releasesIn(namespace) {
		if holdsSlot(state) {
			holders.Insert(uid)
		}
	}
	var names []string
	for uid := range holders.Delete(p.entry.UID) {
		switch other, known := p.compute.ledger.Get(uid); {
		case known && other.Owner.Name == p.entry.Owner.Name:
			names = append(names, fmt.Sprintf("Environment %s (%s)", other.Environment.Name, other.CanonicalID))
		case known:
			// What another owner calls theirs is not this one's to know.
			names = append(names, other.CanonicalID)
		}
	}
	slices.Sort(names)
	return names, nil
}
