// Package purge empties a workspace or a namespace, honouring finalizers.
package purge

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

// namedAtMost bounds a message, whose names tenants choose.
const namedAtMost = 10

// Target is what to empty.
type Target struct {
	Cluster logicalcluster.Name
	// Namespace, if set, limits the sweep to that namespace.
	Namespace string
	Resources []apiset.Resource
	// HeldOnly leaves objects without finalizers in place, and does not count them.
	HeldOnly bool
}

// Remaining counts the objects that finalizers hold.
type Remaining struct {
	Resources  Tally
	Finalizers Tally
}

// Empty reports whether nothing remains.
func (r Remaining) Empty() bool { return len(r.Resources) == 0 }

// String is a message for a condition.
func (r Remaining) String() string {
	return fmt.Sprintf("objects remain: %s; waiting for finalizers: %s", r.Resources, r.Finalizers)
}

// Tally counts by name.
type Tally map[string]int

// String lists the first names with their counts.
func (t Tally) String() string {
	var parts []string
	for i, name := range slices.Sorted(maps.Keys(t)) {
		if i == namedAtMost {
			parts = append(parts, fmt.Sprintf("and %d more", len(t)-i))
			break
		}
		parts = append(parts, fmt.Sprintf("%s (%d)", name, t[name]))
	}
	return strings.Join(parts, ", ")
}

// Sweep deletes each object of the target once, and reports those that are
// still held. Sweep again when one of them changes. Creates must be fenced off
// beforehand.
func Sweep(ctx context.Context, backend *store.Backend, target Target) (Remaining, error) {
	s := sweep{
		backend:   backend,
		heldOnly:  target.HeldOnly,
		objects:   make(map[keyspace.Location]apiset.Objects, len(target.Resources)),
		remaining: Remaining{Resources: Tally{}, Finalizers: Tally{}},
	}
	var prefixes []string
	for _, resource := range target.Resources {
		if target.Namespace == "" || resource.Namespaced {
			s.objects[resource.Location] = resource.Objects
			prefixes = append(prefixes, resource.PrefixIn(target.Cluster, target.Namespace))
		}
	}
	err := backend.Scan(ctx, prefixes, func(entry store.Entry) error { return s.delete(ctx, entry) })
	return s.remaining, err
}

type sweep struct {
	backend   *store.Backend
	heldOnly  bool
	objects   map[keyspace.Location]apiset.Objects
	remaining Remaining
}

func (s *sweep) delete(ctx context.Context, entry store.Entry) error {
	for {
		done, err := s.step(ctx, entry)
		if done || err != nil {
			return err
		}
		var exists bool
		if entry, exists, err = s.backend.Get(ctx, entry.Key); !exists {
			return err
		}
	}
}

// step reports false if the entry has changed and needs another look.
func (s *sweep) step(ctx context.Context, entry store.Entry) (bool, error) {
	meta, err := s.backend.Metadata(ctx, entry.Key, entry.Value)
	if undecodable := (*store.UndecodableError)(nil); errors.As(err, &undecodable) {
		// Nobody could ever clear its finalizers.
		meta = &metav1.ObjectMeta{}
	} else if err != nil {
		return false, err
	}
	switch {
	case len(meta.Finalizers) == 0 && s.heldOnly:
		return true, nil
	case len(meta.Finalizers) == 0:
		return s.backend.Remove(ctx, entry)
	case meta.DeletionTimestamp == nil:
		options := &metav1.DeleteOptions{PropagationPolicy: ptr.To(metav1.DeletePropagationBackground)}
		if err := s.objects[entry.Location].Delete(ctx, entry.Ref, options); !apierrors.IsNotFound(err) {
			return false, err
		}
		return true, nil
	}
	s.remaining.Resources[entry.GroupResource.String()]++
	for _, finalizer := range meta.Finalizers {
		s.remaining.Finalizers[finalizer]++
	}
	return true, nil
}
