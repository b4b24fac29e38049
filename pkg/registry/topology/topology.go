// Package topology holds the kinds of topology.kcp.io.
package topology

import (
	"context"

	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

const maxDimensions = 16

type (
	partition    = topologyv1alpha1.Partition
	partitionSet = topologyv1alpha1.PartitionSet
)

var specPath = field.NewPath("spec")

// Stores are the group's stores.
type Stores struct {
	Partitions    *registry.Store[*topologyv1alpha1.Partition]
	PartitionSets *registry.Store[*topologyv1alpha1.PartitionSet]
}

// Install adds the group's kinds.
func Install(r *registry.Registry) (*Stores, error) {
	partitions, err := registry.Add(r, partitionKind)
	if err != nil {
		return nil, err
	}
	sets, err := registry.Add(r, partitionSetKind)
	return &Stores{Partitions: partitions, PartitionSets: sets}, err
}

var partitionKind = registry.Kind[*partition]{
	Resource:       topologyv1alpha1.SchemeGroupVersion.WithResource("partitions"),
	New:            func() *partition { return &partition{} },
	NewList:        func() runtime.Object { return &topologyv1alpha1.PartitionList{} },
	Categories:     []string{"kcp"},
	RequireVersion: true,
	SpecChanged:    func(p, old *partition) bool { return !equality.Semantic.DeepEqual(p.Spec, old.Spec) },
	Validate: func(_ context.Context, p *partition) field.ErrorList {
		return validateSelector(p.Spec.Selector, specPath.Child("selector"))
	},
	Columns: []registry.Column[*partition]{
		registry.NameColumn[*partition](),
		{Name: "Owner", Description: "The PartitionSet that made the partition.", Cell: func(p *partition) any {
			if owner := metav1.GetControllerOf(p); owner != nil {
				return owner.Name
			}
			return ""
		}},
		{Name: "Selector", Description: "The shards in the partition.", Cell: func(p *partition) any { return metav1.FormatLabelSelector(p.Spec.Selector) }},
		registry.AgeColumn[*partition](),
	},
}

var partitionSetKind = registry.Kind[*partitionSet]{
	Resource:       topologyv1alpha1.SchemeGroupVersion.WithResource("partitionsets"),
	New:            func() *partitionSet { return &partitionSet{} },
	NewList:        func() runtime.Object { return &topologyv1alpha1.PartitionSetList{} },
	Categories:     []string{"kcp"},
	RequireVersion: true,
	SpecChanged:    func(s, old *partitionSet) bool { return !equality.Semantic.DeepEqual(s.Spec, old.Spec) },
	Validate:       validatePartitionSet,
	Status:         &registry.Status[*partitionSet]{Copy: func(to, from *partitionSet) { to.Status = from.Status }},
	Columns: []registry.Column[*partitionSet]{
		registry.NameColumn[*partitionSet](),
		{Name: "Count", Type: "integer", Description: "The number of partitions.", Cell: func(s *partitionSet) any { return int64(s.Status.Count) }},
		registry.AgeColumn[*partitionSet](),
	},
}

func validatePartitionSet(_ context.Context, s *partitionSet) field.ErrorList {
	errs := validateSelector(s.Spec.ShardSelector, specPath.Child("shardSelector"))
	path := specPath.Child("dimensions")
	if len(s.Spec.Dimensions) > maxDimensions {
		return append(errs, field.TooMany(path, len(s.Spec.Dimensions), maxDimensions))
	}
	for i, key := range s.Spec.Dimensions {
		errs = append(errs, metavalidation.ValidateLabelName(key, path.Index(i))...)
	}
	return errs
}

func validateSelector(selector *metav1.LabelSelector, path *field.Path) field.ErrorList {
	return metavalidation.ValidateLabelSelector(selector, metavalidation.LabelSelectorValidationOptions{}, path)
}
