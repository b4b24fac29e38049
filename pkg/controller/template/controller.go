// Package template lets a deleted EnvironmentTemplate go once no Environment refers to it.
//
// Every shard sees the deletion, in the original or in its copy, and looks for one
// Environment that uses the template. It follows that one alone, so ordinary writes
// cost a map lookup. A shard that finds none has the template's shard ask all the others.
package template

import (
	"context"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/environments"
	"arbor.dev/arbor/pkg/replica"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

var (
	releaseCall = peer.Method[keyspace.Ref, struct{}]{Name: "release-template"}
	usedCall    = peer.Method[keyspace.Ref, bool]{Name: "template-used"}

	workspaces = keyspace.Location{GroupResource: tenancyv1alpha1.Resource("workspaces")}
)

// Config is what the controller needs.
type Config struct {
	*environments.Stores
	Backend         *store.Backend
	Directory       tree.Directory
	Peers           *peer.Set
	Copies          *replica.Copier
	SharedNamespace string
}

type releaser struct {
	Config
	witnesses witnesses
}

// deleted is a template that its finalizer holds.
type deleted struct {
	keyspace.Ref
	uid  types.UID
	home *tree.Cluster
}

// New makes the controller, and has this shard answer the others. Call it before the server starts.
func New(config Config) controller.Runner {
	r := &releaser{Config: config}
	releaseCall.Serve(r.Peers, r.serveRelease)
	usedCall.Serve(r.Peers, r.serveUsed)
	return &controller.Controller[keyspace.Ref]{
		Name:    "environmenttemplate",
		Feed:    r.Backend.Feed(),
		Workers: 2,
		Triggers: []controller.Trigger[keyspace.Ref]{
			{Resources: keyspace.WithCopies(r.Templates.Location.GroupResource), Handle: func(change feed.Change, enqueue func(keyspace.Ref)) { enqueue(change.Ref) }},
			{Resources: []schema.GroupResource{r.Environments.Location.GroupResource}, Handle: func(change feed.Change, enqueue func(keyspace.Ref)) {
				for _, template := range r.witnesses.templatesOf(change.Ref) {
					enqueue(template)
				}
			}},
		},
		Resume:    r.resume,
		Reconcile: r.reconcile,
	}
}

func (r *releaser) resume(ctx context.Context, enqueue func(keyspace.Ref)) error {
	visit := func(ref keyspace.Ref, t *api.EnvironmentTemplate) {
		if t.DeletionTimestamp != nil {
			enqueue(ref)
		}
	}
	if err := r.Templates.Each(ctx, visit); err != nil {
		return err
	}
	return r.Templates.EachAt(ctx, r.Templates.Location.Copy(), visit)
}

// read returns nil unless the template is waiting to be released.
func (r *releaser) read(ctx context.Context, ref keyspace.Ref) (*deleted, error) {
	entry, exists, err := r.Backend.GetShared(ctx, keyspace.Key{Location: r.Templates.Location, Ref: ref})
	if !exists {
		return nil, err
	}
	t, err := r.Templates.Decode(ctx, entry.Key, entry.Revision, entry.Value)
	if err != nil || t.DeletionTimestamp == nil || !slices.Contains(t.Finalizers, api.TemplateFinalizer) {
		return nil, err
	}
	if tree.IsSystem(ref.Cluster) {
		return &deleted{Ref: ref, uid: t.UID, home: &tree.Cluster{Name: ref.Cluster, Path: ref.Cluster.Path()}}, nil
	}
	home := r.Directory.Get(ref.Cluster)
	if home == nil {
		return nil, apierrors.NewServiceUnavailable("the template's workspace is not known yet")
	}
	return &deleted{Ref: ref, uid: t.UID, home: home}, nil
}

func (r *releaser) reconcile(ctx context.Context, ref keyspace.Ref) error {
	t, err := r.read(ctx, ref)
	if err != nil {
		return err
	}
	if t == nil {
		r.witnesses.forget(ref)
		return nil
	}
	if used, err := r.followUser(ctx, t); used || err != nil {
		return err
	}
	if r.Directory.Published.Get(ref.Cluster) == nil {
		return r.release(ctx, t)
	}
	_, err = releaseCall.Call(ctx, r.Peers, t.home.Shard, ref)
	return err
}

// followUser reports whether an Environment of this shard uses the template. If so, its next change is heard.
func (r *releaser) followUser(ctx context.Context, t *deleted) (bool, error) {
	for {
		if witness, ok := r.witnesses.of(t.Ref); ok {
			env, err := r.Environments.Get(ctx, witness)
			if err != nil && !apierrors.IsNotFound(err) {
				return false, err
			}
			if err == nil && t.usedBy(env) {
				return true, nil
			}
			r.witnesses.forget(t.Ref)
		}
		user, found, err := r.findUser(ctx, t)
		if !found {
			return false, err
		}
		// It is read once more, since it may have changed before it was followed.
		r.witnesses.follow(t.Ref, user)
	}
}

// release removes the finalizer of a template that this shard holds and does not
// use, unless another shard uses it. One that is down may, so that is an error.
func (r *releaser) release(ctx context.Context, t *deleted) error {
	if used, err := r.usedElsewhere(ctx, t); used || err != nil {
		return err
	}
	_, err := r.Templates.Update(ctx, t.Ref, func(obj *api.EnvironmentTemplate) error {
		if obj.UID == t.uid {
			obj.Finalizers = slices.DeleteFunc(obj.Finalizers, func(name string) bool { return name == api.TemplateFinalizer })
		}
		return nil
	})
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

// usedElsewhere asks nobody about a workspace without children. So the deletion
// of a workspace, whose children go first, never waits for an unrelated shard.
func (r *releaser) usedElsewhere(ctx context.Context, t *deleted) (bool, error) {
	if t.Namespace != r.SharedNamespace {
		return false, nil
	}
	if children, err := r.Backend.Count(ctx, workspaces.PrefixIn(t.Cluster, "")); children == 0 || err != nil {
		return false, err
	}
	for _, p := range r.Peers.All() {
		if used, err := usedCall.Call(ctx, r.Peers, p.Name, t.Ref); used || err != nil {
			return used, err
		}
	}
	return false, nil
}

func (r *releaser) serveRelease(ctx context.Context, _ string, ref keyspace.Ref) (done struct{}, err error) {
	t, err := r.read(ctx, ref)
	if t == nil {
		return done, err
	}
	if _, used, err := r.findUser(ctx, t); used || err != nil {
		return done, err
	}
	return done, r.release(ctx, t)
}

// serveUsed first brings the deletion into the copy, from when on no new Environment can choose the template.
func (r *releaser) serveUsed(ctx context.Context, caller string, ref keyspace.Ref) (bool, error) {
	if err := r.Copies.SyncFrom(ctx, caller); err != nil {
		return false, err
	}
	t, err := r.read(ctx, ref)
	if t == nil {
		return false, err
	}
	_, used, err := r.findUser(ctx, t)
	return used, err
}
