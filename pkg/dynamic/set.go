package dynamic

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// maxResolves bounds how often one request follows a definition that keeps changing.
const maxResolves = 5

// Set is some definitions, ordered by group and resource. Sets are shared: do not modify one.
type Set []*Definition

// NewSet orders the definitions in place.
func NewSet(definitions []*Definition) Set {
	slices.SortStableFunc(definitions, func(a, b *Definition) int { return compare(a, b.GroupResource) })
	return definitions
}

func compare(d *Definition, resource schema.GroupResource) int {
	return cmp.Or(strings.Compare(d.Group, resource.Group), strings.Compare(d.Resource, resource.Resource))
}

// ByResource returns the definition that serves a resource, or nil.
func (s Set) ByResource(resource schema.GroupVersionResource) *Definition {
	first, _ := slices.BinarySearchFunc(s, resource.GroupResource(), compare)
	for _, d := range s[first:] {
		if d.GroupResource != resource.GroupResource() {
			break
		}
		if d.Serves(resource.Version) {
			return d
		}
	}
	return nil
}

// ByKind returns the definition that serves a kind, or nil.
func (s Set) ByKind(kind schema.GroupVersionKind) *Definition {
	for _, d := range s {
		if d.Group == kind.Group && d.Names.Kind == kind.Kind && d.Serves(kind.Version) {
			return d
		}
	}
	return nil
}

// ByGroupVersion sorts the definitions by the group versions that they serve.
func (s Set) ByGroupVersion() map[schema.GroupVersion]Set {
	served := map[schema.GroupVersion]Set{}
	for _, d := range s {
		for _, version := range d.Versions {
			if d.Served && version.Served {
				key := schema.GroupVersion{Group: d.Group, Version: version.Name}
				served[key] = append(served[key], d)
			}
		}
	}
	return served
}

// A Source knows some of a workspace's definitions: all that may have objects,
// served or not. Sources see to it that no two served ones share a name.
type Source interface {
	Definitions(ctx context.Context, cluster logicalcluster.Name) (Set, error)
}

// A Resolver says which definitions an endpoint serves to a request.
type Resolver func(ctx context.Context) (Set, error)

// Use calls use with the request's definitions, and again with newer ones if it
// fails with ErrOutdated.
func (resolve Resolver) Use(ctx context.Context, use func(Set) error) error {
	for range maxResolves {
		set, err := resolve(ctx)
		if err != nil {
			return err
		}
		if err := use(set); !errors.Is(err, ErrOutdated) {
			return err
		}
	}
	return apierrors.NewTooManyRequests(ErrOutdated.Error(), 1)
}
