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

// slots knows who waits in a namespace that has a limit, and whose pod is on its way there.
type slots struct {
	// decisions is held, by namespace, from counting to reserving.
	decisions keymutex.KeyMutex

	mu      sync.Mutex
	waiting map[string]sets.Set[types.UID]
	// reserved holds the namespace of each Environment whose release is being applied.
	reserved map[types.UID]string
}

func newSlots() *slots {
	const locks = 256
	return &slots{decisions: keymutex.NewHashed(locks), waiting: map[string]sets.Set[types.UID]{}, reserved: map[types.UID]string{}}
}

func (s *slots) reserve(namespace string, uid types.UID) (done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserved[uid] = namespace
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.reserved, uid)
	}
}

func (s *slots) reservedIn(namespace string) sets.Set[types.UID] {
	s.mu.Lock()
	defer s.mu.Unlock()
	uids := sets.New[types.UID]()
	for uid, in := range s.reserved {
		if in == namespace {
			uids.Insert(uid)
		}
	}
	return uids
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

// takeSlot keeps a place in the namespace until done, if there is room or the Environment
// has one. It needs keeping even then: during an upgrade, neither pod nor release shows it.
func (p *pass) takeSlot(ctx context.Context, state release.State) (done func(), err error) {
	if p.options.maxRunning == unlimited {
		return func() {}, nil
	}
	namespace := p.entry.Placement.Namespace
	p.slots.decisions.LockKey(namespace)
	defer func() { _ = p.slots.decisions.UnlockKey(namespace) }() // It cannot fail.
	if !holdsSlot(state) {
		holders, err := p.slotHolders(ctx, namespace)
		if err != nil {
			return nil, err
		}
		if len(holders) >= p.options.maxRunning {
			// Room that came just before this is found by the retry.
			p.slots.wait(namespace, p.entry.UID)
			const named = 5
			return nil, problem.Waiting(envv1alpha1.ReasonRunningLimit, "namespace %s runs at most %d at a time; waiting for a stop of: %s",
				namespace, p.options.maxRunning, strings.Join(holders[:min(len(holders), named)], ", "))
		}
	}
	return p.slots.reserve(namespace, p.entry.UID), nil
}

// slotHolders names the other Environments that have a pod in the namespace, or are about to again.
func (p *pass) slotHolders(ctx context.Context, namespace string) ([]string, error) {
	// Read before the pods: a reservation ends after its pod is made.
	holders := p.slots.reservedIn(namespace)
	pods, err := p.compute.metadata.Resource(corev1.SchemeGroupVersion.WithResource("pods")).Namespace(namespace).
		List(ctx, metav1.ListOptions{LabelSelector: chart.EnvironmentUIDLabel})
	if err != nil {
		return nil, err
	}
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
