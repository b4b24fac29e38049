// Package apiset answers one question: which resources does this workspace
// hold, and where are they kept? Whatever works on all of a workspace's content
// (deletion, garbage collection, quota) asks here, and so treats built-in and
// custom kinds alike.
package apiset

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/keyspace"
)

// Resource is one stored resource of a workspace.
type Resource struct {
	keyspace.Location
	Kind       string
	Namespaced bool
	// Sustaining marks what people and controllers need in order to get in and
	// clear a finalizer. The deletion of a workspace takes it last.
	Sustaining bool
	Objects    Objects
}

// Objects changes a resource's objects on the server's own behalf: without
// authorization or admission, and without calling anything of a tenant's.
type Objects interface {
	// Delete deletes as the API does, honouring finalizers and the options, which may be nil.
	Delete(ctx context.Context, ref keyspace.Ref, options *metav1.DeleteOptions) error
	// UpdateMetadata applies edit to the stored object, again after a conflict. An
	// object that is being deleted goes with its last finalizer.
	UpdateMetadata(ctx context.Context, ref keyspace.Ref, edit func(metav1.Object) error) error
}

// A Source knows some of a workspace's resources. Callers do not modify the slice.
type Source interface {
	Resources(ctx context.Context, cluster logicalcluster.Name) ([]Resource, error)
}

// Set is the union of its sources.
type Set struct {
	sources []Source
}

// Add adds a source. Call it before the first use.
func (s *Set) Add(source Source) { s.sources = append(s.sources, source) }

// Resources lists every resource that can have objects in the cluster, each location once.
func (s *Set) Resources(ctx context.Context, cluster logicalcluster.Name) ([]Resource, error) {
	var all []Resource
	for _, source := range s.sources {
		resources, err := source.Resources(ctx, cluster)
		if err != nil {
			return nil, err
		}
		all = append(all, resources...)
	}
	return all, nil
}
