package partitionset

import (
	"crypto/sha256"
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

// plan returns, by name, the selector of each partition that a set should have.
// A shard that lacks one of the dimensions is in none.
func plan(set *topologyv1alpha1.PartitionSet, shards []*corev1alpha1.Shard) (map[string]*metav1.LabelSelector, error) {
	base := set.Spec.ShardSelector
	if base == nil {
		base = &metav1.LabelSelector{}
	}
	selected, err := metav1.LabelSelectorAsSelector(base)
	if err != nil {
		return nil, err
	}
	partitions := map[string]*metav1.LabelSelector{}
shards:
	for _, s := range shards {
		if !selected.Matches(labels.Set(s.Labels)) {
			continue
		}
		selector, values := base.DeepCopy(), labels.Set{}
		for _, dimension := range set.Spec.Dimensions {
			value, ok := s.Labels[dimension]
			if !ok {
				continue shards
			}
			values[dimension] = value
			metav1.AddLabelToSelector(selector, dimension, value)
		}
		partitions[partitionName(set, values)] = selector
	}
	return partitions, nil
}

// partitionName is readable where it can be, and ends in a hash that keeps it
// apart from any other set's and combination's.
func partitionName(set *topologyv1alpha1.PartitionSet, values labels.Set) string {
	hash := fmt.Sprintf("%.4x", sha256.Sum256([]byte(set.Name+"/"+values.String())))
	name := set.Name
	for _, dimension := range set.Spec.Dimensions {
		name += "-" + strings.ToLower(values[dimension])
	}
	if name += "-" + hash; len(validation.IsDNS1123Subdomain(name)) == 0 {
		return name
	}
	return strings.TrimRight(set.Name[:min(len(set.Name), 200)], ".-") + "-" + hash
}
