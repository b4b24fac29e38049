// Package ledger is the provisioner's record of what it has put on the compute cluster:
// one ConfigMap for each Environment, named by its canonical ID, in the provisioner's namespace.
//
// An Environment's status and finalizer cannot serve, since whoever is admin of its workspace
// can change them. An entry is written before anything else is made and removed after all
// else has gone, and its name is what keeps a canonical ID unique.
package ledger

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	coreclient "k8s.io/client-go/kubernetes/typed/core/v1"

	"arbor.dev/arbor/pkg/provisioner/naming"
	"arbor.dev/arbor/pkg/provisioner/placement"
	"arbor.dev/arbor/staging/multicluster/informer"
)

const (
	uidLabel = "arbor.dev/ledger-entry"
	dataKey  = "entry.json"
)

// Entry is what is known of one Environment.
type Entry struct {
	UID         types.UID    `json:"uid"`
	Environment informer.Key `json:"environment"`
	// Shard is the UID of the Shard that holds it: unlike a name, no other installation has it.
	Shard       types.UID    `json:"shard"`
	Owner       naming.Owner `json:"owner"`
	CanonicalID string       `json:"canonicalID"`
	// Placement is zero until the Environment has a namespace.
	Placement placement.Placement `json:"placement,omitzero"`
}

// Ledger holds all entries in memory, and must be their only writer. It is safe
// for concurrent use on different Environments.
type Ledger struct {
	configMaps coreclient.ConfigMapInterface

	mu      sync.RWMutex
	entries map[types.UID]Entry
}

// Load reads every entry.
func Load(ctx context.Context, configMaps coreclient.ConfigMapInterface) (*Ledger, error) {
	list, err := configMaps.List(ctx, metav1.ListOptions{LabelSelector: uidLabel})
	if err != nil {
		return nil, err
	}
	l := &Ledger{configMaps: configMaps, entries: map[types.UID]Entry{}}
	for _, stored := range list.Items {
		entry, err := decode(&stored)
		if err != nil {
			return nil, err
		}
		l.entries[entry.UID] = entry
	}
	return l, nil
}

// Get returns an Environment's entry, and whether it has one.
func (l *Ledger) Get(uid types.UID) (Entry, bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	entry, ok := l.entries[uid]
	return entry, ok
}

// All returns the entries, in no particular order.
func (l *Ledger) All() []Entry {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Collect(maps.Values(l.entries))
}

// Add stores a new entry under a canonical ID that no other has.
func (l *Ledger) Add(ctx context.Context, entry Entry) (Entry, error) {
	for attempt := 0; ; attempt++ {
		entry.CanonicalID = naming.CanonicalID(entry.Owner.Name, string(entry.UID), attempt)
		stored, err := encode(entry)
		if err != nil {
			return Entry{}, err
		}
		stored, err = l.configMaps.Create(ctx, stored, metav1.CreateOptions{})
		if apierrors.IsAlreadyExists(err) {
			// It is this Environment's if the answer to an earlier try was lost.
			stored, err = l.configMaps.Get(ctx, entry.CanonicalID, metav1.GetOptions{})
		}
		if err != nil {
			return Entry{}, err
		}
		if stored.Labels[uidLabel] != string(entry.UID) {
			continue
		}
		if entry, err = decode(stored); err == nil {
			l.remember(entry)
		}
		return entry, err
	}
}

// Update replaces an entry.
func (l *Ledger) Update(ctx context.Context, entry Entry) error {
	stored, err := encode(entry)
	if err != nil {
		return err
	}
	if _, err = l.configMaps.Update(ctx, stored, metav1.UpdateOptions{}); apierrors.IsNotFound(err) {
		_, err = l.configMaps.Create(ctx, stored, metav1.CreateOptions{})
	}
	if err == nil {
		l.remember(entry)
	}
	return err
}

// Remove forgets an Environment.
func (l *Ledger) Remove(ctx context.Context, entry Entry) error {
	if err := l.configMaps.Delete(ctx, entry.CanonicalID, metav1.DeleteOptions{}); err != nil && !apierrors.IsNotFound(err) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.entries, entry.UID)
	return nil
}

func (l *Ledger) remember(entry Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries[entry.UID] = entry
}

func encode(entry Entry) (*corev1.ConfigMap, error) {
	data, err := json.Marshal(entry)
	return &corev1.ConfigMap{
		ObjectMeta: metav1.ObjectMeta{Name: entry.CanonicalID, Labels: map[string]string{uidLabel: string(entry.UID)}},
		Data:       map[string]string{dataKey: string(data)},
	}, err
}

func decode(stored *corev1.ConfigMap) (entry Entry, err error) {
	if err := json.Unmarshal([]byte(stored.Data[dataKey]), &entry); err != nil {
		return entry, fmt.Errorf("the ledger's ConfigMap %s/%s is damaged; restore it: %w", stored.Namespace, stored.Name, err)
	}
	return entry, nil
}
