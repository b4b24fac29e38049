package garbage

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
)

var errChanged = errors.New("the object has changed since its owners were looked up")

// locate says where a dependent's owner would be: always in the dependent's
// cluster, and in its namespace if the owner's kind has one. It reports false
// for a kind that is not served, and for a namespaced owner of an object that
// has no namespace.
func locate(resources []apiset.Resource, dependent keyspace.Key, ref metav1.OwnerReference) (keyspace.Key, bool) {
	version, err := schema.ParseGroupVersion(ref.APIVersion)
	i := slices.IndexFunc(resources, func(r apiset.Resource) bool { return r.Group == version.Group && r.Kind == ref.Kind })
	// A reference's name is free text, which must not lead to another key.
	if err != nil || i < 0 || ref.Name == "" || strings.Contains(ref.Name, "/") {
		return keyspace.Key{}, false
	}
	key := keyspace.Key{Location: resources[i].Location, Ref: keyspace.Ref{Cluster: dependent.Cluster, Name: ref.Name}}
	if resources[i].Namespaced {
		key.Namespace = dependent.Namespace
	}
	return key, !resources[i].Namespaced || key.Namespace != ""
}

// ownership sorts an object's owners.
type ownership struct {
	// kept says that some owner stays, or cannot be looked up.
	kept bool
	// lost owners are gone, or are being deleted in the foreground.
	lost []types.UID
	// awaited says that one of the latter waits.
	awaited bool
}

// classify looks up each owner. If gone is set, that one was seen to be deleted,
// which counts even if its kind has gone with it.
func (c *collector) classify(ctx context.Context, obj object, gone *object) (ownership, error) {
	var found ownership
	resources, err := c.APIs.Resources(ctx, obj.key.Cluster)
	if err != nil {
		return found, err
	}
	for _, ref := range obj.owners {
		if gone != nil && ref.UID == gone.uid && (gone.key.Namespace == "" || gone.key.Namespace == obj.key.Namespace) {
			found.lost = append(found.lost, ref.UID)
			continue
		}
		key, ok := locate(resources, obj.key, ref)
		if !ok {
			if c.index.awaitKind(obj.key.Cluster) {
				// The kind may have arrived just before anyone waited for it.
				return c.classify(ctx, obj, gone)
			}
			found.kept = true
			continue
		}
		owner, exists, err := c.read(ctx, key)
		switch {
		case err != nil:
			return found, err
		case exists && owner.uid == "": // damaged, so nobody can tell
			found.kept = true
		case !exists || owner.uid != ref.UID:
			found.lost = append(found.lost, ref.UID)
		case owner.waits():
			found.lost, found.awaited = append(found.lost, ref.UID), true
		default:
			found.kept = true
		}
	}
	return found, nil
}

// collect deletes an object that has lost all its owners, and strikes out the
// lost ones of an object that has others.
func (c *collector) collect(ctx context.Context, obj object, gone *object) error {
	if obj.deleting || len(obj.owners) == 0 || c.emptying(obj.key.Cluster) {
		return nil
	}
	owners, err := c.classify(ctx, obj, gone)
	switch {
	case err != nil || len(owners.lost) == 0:
		return err
	case owners.kept:
		return c.disown(ctx, obj, owners.lost...)
	}
	policy, err := c.policy(ctx, obj, owners.awaited)
	if err != nil {
		return err
	}
	// The version keeps an object that has been adopted or orphaned meanwhile.
	unchanged := &metav1.Preconditions{UID: &obj.uid, ResourceVersion: ptr.To(strconv.FormatInt(obj.revision, 10))}
	return c.write(ctx, obj, func(objects apiset.Objects) error {
		return objects.Delete(ctx, obj.key.Ref, &metav1.DeleteOptions{Preconditions: unchanged, PropagationPolicy: &policy})
	})
}

// policy hands a foreground deletion down, and otherwise honours the object's own finalizers.
func (c *collector) policy(ctx context.Context, obj object, awaited bool) (metav1.DeletionPropagation, error) {
	if awaited {
		if own, err := c.familyOf(ctx, obj); err != nil || len(own.dependents) > 0 {
			return metav1.DeletePropagationForeground, err
		}
	}
	switch collectorFinalizer(obj.finalizers) {
	case metav1.FinalizerOrphanDependents:
		return metav1.DeletePropagationOrphan, nil
	case metav1.FinalizerDeleteDependents:
		return metav1.DeletePropagationForeground, nil
	default:
		return metav1.DeletePropagationBackground, nil
	}
}

// disown removes references. It fails if the others have changed, or two
// removals at once could leave an object without owners that should have gone.
func (c *collector) disown(ctx context.Context, obj object, owners ...types.UID) error {
	lost := sets.New(owners...)
	return c.edit(ctx, obj, func(meta metav1.Object) error {
		refs := meta.GetOwnerReferences()
		if !sameOwners(obj, object{owners: refs}) {
			return apierrors.NewConflict(obj.key.GroupResource, obj.key.Name, errChanged)
		}
		refs = slices.DeleteFunc(refs, func(ref metav1.OwnerReference) bool { return lost.Has(ref.UID) })
		if len(refs) == 0 {
			refs = nil
		}
		meta.SetOwnerReferences(refs)
		return nil
	})
}

// edit changes the metadata of this object, and not of a successor with its name.
func (c *collector) edit(ctx context.Context, obj object, change func(metav1.Object) error) error {
	return c.write(ctx, obj, func(objects apiset.Objects) error {
		return objects.UpdateMetadata(ctx, obj.key.Ref, func(meta metav1.Object) error {
			if meta.GetUID() != obj.uid {
				return nil
			}
			return change(meta)
		})
	})
}

// write does nothing to an object that is gone or whose kind is.
func (c *collector) write(ctx context.Context, obj object, do func(apiset.Objects) error) error {
	resources, err := c.APIs.Resources(ctx, obj.key.Cluster)
	i := slices.IndexFunc(resources, func(r apiset.Resource) bool { return r.Location == obj.key.Location })
	if i < 0 {
		return err
	}
	if err := do(resources[i].Objects); !apierrors.IsNotFound(err) {
		return err
	}
	return nil
}

// collectDependents runs collect on each dependent of an owner that was deleted.
func (c *collector) collectDependents(ctx context.Context, gone *object) error {
	if c.emptying(gone.key.Cluster) {
		return nil
	}
	found, err := c.index.family(ctx, gone.key.Cluster, gone.uid, c.scan)
	if err != nil {
		return err
	}
	return c.each(ctx, found.dependents, func(dependent object) error { return c.collect(ctx, dependent, gone) })
}

// each visits those of the objects that still exist. One failure does not stop the rest.
func (c *collector) each(ctx context.Context, keys []keyspace.Key, visit func(object) error) error {
	var group errgroup.Group
	group.SetLimit(dependentsAtOnce)
	for _, key := range keys {
		group.Go(func() error {
			obj, exists, err := c.read(ctx, key)
			if !exists {
				return err
			}
			return visit(obj)
		})
	}
	return group.Wait()
}
