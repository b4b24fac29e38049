// Package endpointslice keeps in each APIExportEndpointSlice the URL of every
// shard on which its export is bound. A slice's shard asks the others; they tell
// it to ask again when an export gains its first consumer there or loses its last.
package endpointslice

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/sharing"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

const workers = 16

var (
	// isBoundCall asks whether an identity has a consumer on a shard.
	isBoundCall = peer.Method[string, bool]{Name: "export-is-bound"}
	// refreshCall has a shard bring the slices of an export up to date.
	refreshCall = peer.Method[keyspace.Ref, struct{}]{Name: "refresh-endpoint-slices"}
)

// Config is what the controller needs.
type Config struct {
	*sharing.Service
	Partitions *registry.Store[*topologyv1alpha1.Partition]
	Fleet      *shard.Fleet
	Peers      *peer.Set
}

// task is about one slice, or about telling all shards of one export.
type task struct {
	Slice, Export keyspace.Ref
	// Tell is the shard to tell, or empty for all.
	Tell string
}

type reconciler struct {
	Config
	enqueue func(task)

	mu sync.Mutex
	// slices holds the reference of each of this shard's slices.
	slices map[keyspace.Ref]reference
}

type reference struct {
	path logicalcluster.Path
	name string
}

// New makes the controller, and has every replica answer other shards.
func New(ctx context.Context, config Config) (controller.Runner, error) {
	r := &reconciler{Config: config, slices: map[keyspace.Ref]reference{}}
	if err := sharing.Follow(ctx, r.Backend, r.Stores.Slices, r.record, r.Stores.Slices.Location); err != nil {
		return nil, err
	}
	isBoundCall.Serve(r.Peers, func(_ context.Context, _, identity string) (bool, error) {
		_, bound := r.Index.AnyConsumer(identity)
		return bound, nil
	})
	refreshCall.Serve(r.Peers, func(ctx context.Context, _ string, export keyspace.Ref) (struct{}, error) {
		return struct{}{}, r.refresh(ctx, export)
	})
	return &controller.Controller[task]{
		Name:    "endpointslice",
		Feed:    r.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[task]{{
			Resources: []schema.GroupResource{r.Stores.Slices.Location.GroupResource},
			Handle:    func(change feed.Change, enqueue func(task)) { enqueue(task{Slice: change.Ref}) },
		}, {
			Resources: keyspace.WithCopies(r.Stores.Exports.Location.GroupResource),
			Handle:    func(change feed.Change, enqueue func(task)) { enqueue(task{Export: change.Ref, Tell: r.Fleet.Self}) },
		}, {
			Resources: []schema.GroupResource{r.Partitions.Location.GroupResource},
			Handle: func(change feed.Change, enqueue func(task)) {
				r.each(enqueue, func(slice keyspace.Ref, _ reference) bool { return slice.Cluster == change.Cluster })
			},
		}, {
			Resources: shard.Resources,
			Handle:    func(_ feed.Change, enqueue func(task)) { r.each(enqueue, nil) },
		}},
		Listen:    r.listen,
		Resume:    r.resume,
		Reconcile: r.reconcile,
		Owner:     func(t task) string { return r.TenantOf(cmp.Or(t.Slice.Cluster, t.Export.Cluster)).Name },
	}, nil
}

func (r *reconciler) record(ref keyspace.Ref, slice *apis.Slice, _ int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.slices, ref); slice != nil {
		r.slices[ref] = referenceOf(ref, slice)
	}
}

func referenceOf(ref keyspace.Ref, slice *apis.Slice) reference {
	path := cmp.Or(slice.Annotations[apis.ExportClusterAnnotation], slice.Spec.APIExport.Path, ref.Cluster.String())
	return reference{path: logicalcluster.NewPath(path), name: slice.Spec.APIExport.Name}
}

// each visits the slices that match, or all for nil.
func (r *reconciler) each(visit func(task), match func(keyspace.Ref, reference) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for slice, to := range r.slices {
		if match == nil || match(slice, to) {
			visit(task{Slice: slice})
		}
	}
}

func (r *reconciler) listen(enqueue func(task)) (cancel func()) {
	r.enqueue = enqueue
	stopShards := r.Peers.OnUp(func(string) { r.each(enqueue, nil) })
	stopBindings := r.Index.Listen(func(change sharing.Change) {
		if change.Tipped != nil {
			enqueue(task{Export: change.Tipped.Export})
		}
	})
	return func() {
		stopShards()
		stopBindings()
	}
}

// resume tells of all that is bound here: the replica that ran before may not have.
func (r *reconciler) resume(_ context.Context, enqueue func(task)) error {
	r.each(enqueue, nil)
	exports := sets.New[keyspace.Ref]()
	for _, cluster := range r.Index.Clusters() {
		for _, binding := range r.Index.Consumers(cluster) {
			exports.Insert(binding.Export)
		}
	}
	for export := range exports {
		enqueue(task{Export: export})
	}
	return nil
}

func (r *reconciler) reconcile(ctx context.Context, t task) error {
	switch {
	case t.Export.Name == "":
		return r.publish(ctx, t.Slice)
	case t.Tell == r.Fleet.Self:
		return r.refresh(ctx, t.Export)
	case t.Tell == "":
		r.enqueue(task{Export: t.Export, Tell: r.Fleet.Self})
		for _, p := range r.Peers.All() {
			r.enqueue(task{Export: t.Export, Tell: p.Name})
		}
		return nil
	}
	_, err := refreshCall.Call(ctx, r.Peers, t.Tell, t.Export)
	if apierrors.IsServiceUnavailable(err) && r.Peers.Get(t.Tell) == nil {
		return nil
	}
	return err
}

// refresh may race with the controller. Each write brings on another pass over its slice, which has the last word.
func (r *reconciler) refresh(ctx context.Context, export keyspace.Ref) error {
	var tasks []task
	r.each(func(t task) { tasks = append(tasks, t) }, func(_ keyspace.Ref, to reference) bool {
		if to.name != export.Name {
			return false
		}
		home := r.Directory.Resolve(to.path)
		return home == nil || home.Name == export.Cluster
	})
	var errs []error
	for _, t := range tasks {
		errs = append(errs, r.publish(ctx, t.Slice))
	}
	return errors.Join(errs...)
}
