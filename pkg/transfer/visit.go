package transfer

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	"golang.org/x/sync/errgroup"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const parallelWrites = 8

// place is how far the import of one workspace has come.
type place struct {
	// uid is that of its new Workspace.
	uid types.UID
	// entered is set once it was Ready, and closed if it never was.
	entered bool
	closed  error
	// uids has the new UID of each object that exists by now, by its old one.
	uids map[types.UID]types.UID
	// done has the objects that need nothing more, by their old UID.
	done map[types.UID]bool
}

func newPlace(uid types.UID) *place {
	return &place{uid: uid, uids: map[types.UID]types.UID{}, done: map[types.UID]bool{}}
}

// visit is one round's work in one workspace.
type visit struct {
	*Importer
	*place
	clients
	section *section
	path    logicalcluster.Path
	// exported has the old UIDs of the section's objects.
	exported map[types.UID]bool

	// mu guards the importer, the place and the failures while writes run in parallel.
	mu       sync.Mutex
	failures []Failure
}

func (v *visit) run(ctx context.Context, objects []*object) (err error) {
	if v.clients, err = v.at(v.path); err != nil {
		return err
	}
	if err = v.enter(ctx); err == nil {
		err = v.adoptBindings(ctx, objects)
	}
	if err != nil {
		v.failures = append(v.failures, Failure{v.path, "the workspace", err})
		return ctx.Err()
	}
	v.exported = map[types.UID]bool{}
	staged := make([][]*object, len(stages))
	for _, o := range objects {
		v.exported[o.Body.GetUID()] = true
		staged[stageOf(o)] = append(staged[stageOf(o)], o)
	}
	restraints := staged[restraintStage]
	for stage, members := range staged[:restraintStage] {
		// Without its required groups, the workspace would be open to more users than it was.
		if err := v.each(ctx, members, v.write); err != nil || (stage == 0 && len(v.failures) > 0) {
			return err
		}
	}
	// Restraints wait until all else is in place, but for what they themselves own.
	ownedByRestraint := func(o *object) bool {
		return slices.ContainsFunc(restraints, func(r *object) bool { return isOwner(r, o) })
	}
	early := slices.DeleteFunc(slices.Concat(staged[:restraintStage]...), ownedByRestraint)
	if err := v.each(ctx, early, v.mend); err != nil || len(v.failures) > 0 {
		return err
	}
	if err := v.each(ctx, restraints, v.write); err != nil {
		return err
	}
	return v.each(ctx, objects, v.mend)
}

func isOwner(owner, dependent *object) bool {
	return slices.ContainsFunc(dependent.Body.GetOwnerReferences(), func(ref metav1.OwnerReference) bool { return ref.UID == owner.Body.GetUID() })
}

// enter waits for the workspace once, and learns its ID.
func (v *visit) enter(ctx context.Context) error {
	if v.entered || v.closed != nil {
		return v.closed
	}
	parent, name := v.path.Split()
	if v.closed = v.Await(ctx, parent, name, v.uid); v.closed != nil {
		return v.closed
	}
	self, err := v.objects.Resource(corev1alpha1.SchemeGroupVersion.WithResource(logicalClusters.Resource)).Get(ctx, corev1alpha1.LogicalClusterName, metav1.GetOptions{})
	if err != nil {
		return err
	}
	v.entered, v.move.clusters[v.section.Cluster] = true, logicalcluster.From(self).String()
	v.advances++
	return nil
}

// each takes a step for the objects that are not done. It notes failures, and returns one only if going on is hopeless.
func (v *visit) each(ctx context.Context, objects []*object, step func(context.Context, *object) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelWrites)
	for _, o := range slices.DeleteFunc(slices.Clone(objects), func(o *object) bool { return v.done[o.Body.GetUID()] }) {
		group.Go(func() error {
			err := step(groupCtx, o)
			if err == nil || isHopeless(err) || groupCtx.Err() != nil {
				return err
			}
			v.mu.Lock()
			defer v.mu.Unlock()
			v.failures = append(v.failures, Failure{v.path, o.String(), err})
			return nil
		})
	}
	if err := group.Wait(); ctx.Err() == nil {
		return err
	}
	return context.Cause(ctx)
}

func (v *visit) resourceOf(o *object) dynamic.ResourceInterface {
	return v.objects.Resource(o.resource()).Namespace(o.Body.GetNamespace())
}

func (v *visit) newUID(old types.UID) types.UID {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.uids[old]
}

// write creates an object, with its status. It has no owners yet: with an old UID, or with only
// some of them, the garbage collector could take it.
func (v *visit) write(ctx context.Context, o *object) error {
	if v.newUID(o.Body.GetUID()) != "" {
		return nil
	}
	wanted, err := v.move.adapt(o)
	if err != nil {
		return err
	}
	stored, err := v.createOrMerge(ctx, o, wanted)
	if err != nil {
		return err
	}
	if o.HasStatus && !serverKeepsStatus(o.resource().Group) && o.Body.Object["status"] != nil {
		err := v.patch(ctx, o, map[string]any{"status": statusFor(o, stored.GetGeneration())}, "status")
		if apierrors.IsForbidden(err) {
			v.warn(o, "its status is left out: "+err.Error())
		} else if err != nil {
			return fmt.Errorf("its status: %w", err)
		}
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	v.uids[o.Body.GetUID()] = stored.GetUID()
	if child := v.section.Path + ":" + stored.GetName(); o.is(workspaces) {
		v.places[child] = newPlace(stored.GetUID())
	}
	v.advances++
	if v.written++; v.written%100 == 0 || o.is(logicalClusters) {
		v.Progress(fmt.Sprintf("Importing %s: %d of %d objects", v.path, v.written, v.contents.Objects))
	}
	return nil
}

// createOrMerge lays an object over one of its name that the server, an initializer or an earlier attempt has made.
func (v *visit) createOrMerge(ctx context.Context, o *object, wanted *unstructured.Unstructured) (*unstructured.Unstructured, error) {
	resource := v.resourceOf(o)
	if !o.is(logicalClusters) {
		created, err := resource.Create(ctx, wanted, metav1.CreateOptions{FieldManager: fieldManager})
		// A quota of an earlier attempt is checked before the name is.
		if !apierrors.IsAlreadyExists(err) && !apierrors.IsForbidden(err) {
			return created, err
		}
		existing, getErr := resource.Get(ctx, wanted.GetName(), metav1.GetOptions{})
		if getErr != nil {
			return nil, err
		}
		if o.is(clusterRoleBindings) && wanted.GetName() == adminBinding {
			keepSubjects(wanted, existing)
		}
		// A claim without an answer is not accepted, and a merge would keep the answers that are there.
		if spec, ok := wanted.Object["spec"].(map[string]any); ok && o.is(apiBindings) && spec["permissionClaims"] == nil {
			spec["permissionClaims"] = nil
		}
	}
	patch, err := wanted.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return resource.Patch(ctx, wanted.GetName(), types.MergePatchType, patch, metav1.PatchOptions{FieldManager: fieldManager})
}

// keepSubjects keeps the caller an admin, beside those who were.
func keepSubjects(wanted, existing *unstructured.Unstructured) {
	subjects, _, _ := unstructured.NestedSlice(existing.Object, "subjects")
	exported, _, _ := unstructured.NestedSlice(wanted.Object, "subjects")
	for _, subject := range exported {
		if !slices.ContainsFunc(subjects, func(other any) bool { return equality.Semantic.DeepEqual(subject, other) }) {
			subjects = append(subjects, subject)
		}
	}
	wanted.Object["subjects"] = subjects
}

func (v *visit) patch(ctx context.Context, o *object, fields map[string]any, subresources ...string) error {
	patch, err := json.Marshal(fields)
	if err == nil {
		_, err = v.resourceOf(o).Patch(ctx, o.Body.GetName(), types.MergePatchType, patch, metav1.PatchOptions{FieldManager: fieldManager}, subresources...)
	}
	return err
}

func (v *visit) warn(o *object, text string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.Warn(fmt.Sprintf("%s: %s: %s", v.path, o, text))
}
