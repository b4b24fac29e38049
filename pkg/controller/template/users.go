package template

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

var errFound = errors.New("found")

func (t *deleted) usedBy(env *api.Environment) bool {
	ref := env.Spec.TemplateRef
	return ref != nil && *ref == api.TemplateReference{Path: t.home.Path.String(), Namespace: t.Namespace, Name: t.Name}
}

// findUser returns the first Environment of this shard that refers to the template.
func (r *releaser) findUser(ctx context.Context, t *deleted) (user keyspace.Ref, found bool, err error) {
	err = r.Backend.Scan(ctx, r.reach(t), func(entry store.Entry) error {
		env, err := r.Environments.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		if undecodable := (*store.UndecodableError)(nil); errors.As(err, &undecodable) {
			// Nothing runs it, and nobody could take its reference away.
			return nil
		}
		if err == nil && t.usedBy(env) {
			user, err = entry.Ref, errFound
		}
		return err
	})
	if errors.Is(err, errFound) {
		return user, true, nil
	}
	return user, false, err
}

// reach is the key prefixes of the Environments that could refer to the template.
func (r *releaser) reach(t *deleted) (prefixes []string) {
	location := r.Environments.Location
	switch {
	case t.Namespace != r.SharedNamespace:
		return []string{location.PrefixIn(t.Cluster, t.Namespace)}
	case t.Cluster == tree.Root:
		return []string{location.Prefix()}
	}
	below := t.home.Path.String() + ":"
	for _, cluster := range r.Directory.Local.Select(func(c *tree.Cluster) bool { return c.Name == t.Cluster || strings.HasPrefix(c.Path.String(), below) }) {
		prefixes = append(prefixes, location.PrefixIn(cluster.Name, ""))
	}
	return prefixes
}

// witnesses holds, for each deleted template, one Environment that was seen to use it.
type witnesses struct {
	mu            sync.Mutex
	byTemplate    map[keyspace.Ref]keyspace.Ref
	byEnvironment map[keyspace.Ref][]keyspace.Ref
}

// follow is for a template that has no witness.
func (w *witnesses) follow(template, env keyspace.Ref) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byTemplate == nil {
		w.byTemplate, w.byEnvironment = map[keyspace.Ref]keyspace.Ref{}, map[keyspace.Ref][]keyspace.Ref{}
	}
	w.byTemplate[template], w.byEnvironment[env] = env, append(w.byEnvironment[env], template)
}

func (w *witnesses) forget(template keyspace.Ref) {
	w.mu.Lock()
	defer w.mu.Unlock()
	env, ok := w.byTemplate[template]
	if !ok {
		return
	}
	delete(w.byTemplate, template)
	w.byEnvironment[env] = slices.DeleteFunc(w.byEnvironment[env], func(ref keyspace.Ref) bool { return ref == template })
	if len(w.byEnvironment[env]) == 0 {
		delete(w.byEnvironment, env)
	}
}

func (w *witnesses) of(template keyspace.Ref) (env keyspace.Ref, ok bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	env, ok = w.byTemplate[template]
	return env, ok
}

func (w *witnesses) templatesOf(env keyspace.Ref) []keyspace.Ref {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.byEnvironment[env])
}
