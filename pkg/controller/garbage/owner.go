package garbage

import (
	"context"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/apiset"
)

// familyOf finds every dependent that is older than the owner's last change.
func (c *collector) familyOf(ctx context.Context, owner object) (family, error) {
	if err := c.Backend.Feed().WaitFor(ctx, owner.revision); err != nil {
		return family{}, err
	}
	return c.index.family(ctx, owner.key.Cluster, owner.uid, c.scan)
}

// finalize does what an owner's deletion waits for.
func (c *collector) finalize(ctx context.Context, owner object) error {
	if c.emptying(owner.key.Cluster) {
		// The dependents go with the workspace, whatever their owners do.
		return c.release(ctx, owner)
	}
	found, err := c.familyOf(ctx, owner)
	if err != nil {
		return err
	}
	if owner.waits() {
		if err := c.each(ctx, found.dependents, func(dependent object) error { return c.collect(ctx, dependent, nil) }); err != nil {
			return err
		}
		return c.releaseIfUnblocked(ctx, owner)
	}
	if err := c.each(ctx, found.dependents, func(dependent object) error { return c.disown(ctx, dependent, owner.uid) }); err != nil {
		return err
	}
	return c.release(ctx, owner)
}

func (c *collector) release(ctx context.Context, owner object) error {
	return c.edit(ctx, owner, func(meta metav1.Object) error {
		meta.SetFinalizers(slices.DeleteFunc(meta.GetFinalizers(), func(name string) bool { return name == owner.pending }))
		return nil
	})
}

// wake looks again at an owner that may be waiting for its dependents.
func (c *collector) wake(ctx context.Context, cluster logicalcluster.Name, uid types.UID) error {
	found, err := c.index.family(ctx, cluster, uid, c.scan)
	if err != nil || found.waiting == nil {
		return err
	}
	owner, _, err := c.read(ctx, *found.waiting)
	if !owner.waits() {
		return err
	}
	return c.releaseIfUnblocked(ctx, owner)
}

// releaseIfUnblocked ends a foreground deletion unless a dependent blocks it.
// A dependent that itself waits for the owner does not count: that is a cycle,
// and somebody has to go first.
func (c *collector) releaseIfUnblocked(ctx context.Context, owner object) error {
	resources, err := c.APIs.Resources(ctx, owner.key.Cluster)
	if err != nil {
		return err
	}
	waiters, err := c.waitersOn(ctx, resources, owner)
	if err != nil {
		return err
	}
	found, err := c.familyOf(ctx, owner)
	if err != nil {
		return err
	}
	for _, key := range found.dependents {
		dependent, _, err := c.read(ctx, key)
		if err != nil {
			return err
		}
		blocking := slices.ContainsFunc(dependent.owners, func(ref metav1.OwnerReference) bool {
			place, ok := locate(resources, key, ref)
			return ok && place == owner.key && ref.UID == owner.uid && blocks(ref)
		})
		if blocking && !waiters.Has(dependent.uid) {
			return nil
		}
	}
	return c.release(ctx, owner)
}

// waitersOn finds the foreground deletions that an object blocks, directly or not.
func (c *collector) waitersOn(ctx context.Context, resources []apiset.Resource, obj object) (sets.Set[types.UID], error) {
	waiters := sets.New[types.UID]()
	for next := []object{obj}; len(next) > 0; next = next[1:] {
		for _, ref := range next[0].owners {
			key, ok := locate(resources, next[0].key, ref)
			if !ok || !blocks(ref) || waiters.Has(ref.UID) {
				continue
			}
			owner, _, err := c.read(ctx, key)
			if err != nil {
				return nil, err
			}
			if owner.uid == ref.UID && owner.waits() {
				waiters.Insert(owner.uid)
				next = append(next, owner)
			}
		}
	}
	return waiters, nil
}
