package logicalcluster

import (
	"context"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apiextensions"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

var apiBindings = keyspace.Location{GroupResource: schema.GroupResource{Group: "apis.kcp.io", Resource: "apibindings"}}

// deleteDisowned deletes the clusters on this shard whose Workspaces cannot be decoded. A sweep
// removes such a Workspace at once, and nothing would lead to its cluster afterwards.
func (j job) deleteDisowned(ctx context.Context) error {
	self := j.Tree.Get(j.name)
	if self == nil {
		return nil
	}
	return j.Backend.Scan(ctx, []string{workspaces.PrefixIn(j.name, "")}, func(entry store.Entry) error {
		if _, err := j.Backend.Metadata(ctx, entry.Key, entry.Value); !store.IsUndecodable(err) {
			return err
		}
		child := j.Tree.Resolve(self.Path.Join(entry.Name))
		if child == nil {
			return nil
		}
		if err := j.Clusters.Delete(ctx, tree.RefOf(child.Name), nil); !apierrors.IsNotFound(err) {
			return err
		}
		return nil
	})
}

// removeUndefined removes the objects of CRDs and APIBindings that cannot be decoded. They are
// not served, so nobody could clear their finalizers.
func (j job) removeUndefined(ctx context.Context, defined []apiset.Resource) (*wait, error) {
	undefined := func(location keyspace.Location) bool {
		return location.Origin != "" && !slices.ContainsFunc(defined, func(r apiset.Resource) bool { return r.Location == location })
	}
	var prefixes []string
	err := j.Backend.Scan(ctx, []string{apiextensions.Location.PrefixIn(j.name, ""), apiBindings.PrefixIn(j.name, "")}, func(entry store.Entry) error {
		if entry.Location == apiBindings {
			// Only the binding knew where its objects are.
			if _, err := j.Backend.Metadata(ctx, entry.Key, entry.Value); store.IsUndecodable(err) {
				prefixes = append(prefixes, keyspace.Root+"/")
			}
		} else if objects := (keyspace.Location{GroupResource: schema.ParseGroupResource(entry.Name), Origin: keyspace.CustomResources}); undefined(objects) {
			prefixes = append(prefixes, objects.PrefixIn(j.name, ""))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return nil, j.Backend.ScanKeys(ctx, prefixes, func(entry store.Entry) (err error) {
		if entry.Cluster == j.name && undefined(entry.Location) {
			_, err = j.Backend.Remove(ctx, entry)
		}
		return err
	})
}
