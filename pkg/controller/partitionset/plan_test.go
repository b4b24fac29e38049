package partitionset

import (
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	topologyv1alpha1 "arbor.dev/arbor/sdk/apis/topology/v1alpha1"
)

func TestPlan(t *testing.T) {
	var shards []*corev1alpha1.Shard
	for _, labels := range []map[string]string{
		{"tier": "prod", "region": "eu", "cloud": "a"},
		{"tier": "prod", "region": "eu", "cloud": "a"},
		{"tier": "prod", "region": "EU", "cloud": "a"},
		{"tier": "prod", "region": "us_1", "cloud": ""},
		{"tier": "prod", "region": "ap"},
		{"tier": "test", "region": "af", "cloud": "a"},
	} {
		shards = append(shards, &corev1alpha1.Shard{ObjectMeta: metav1.ObjectMeta{Labels: labels}})
	}
	for _, name := range []string{"short", strings.Repeat("long.", 50) + "end"} {
		set := &topologyv1alpha1.PartitionSet{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: topologyv1alpha1.PartitionSetSpec{
			Dimensions: []string{"region", "cloud"}, ShardSelector: &metav1.LabelSelector{MatchLabels: map[string]string{"tier": "prod"}},
		}}
		partitions, err := plan(set, shards)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for name, selector := range partitions {
			if problems := validation.IsDNS1123Subdomain(name); len(problems) > 0 {
				t.Errorf("%s: %v", name, problems)
			}
			got = append(got, metav1.FormatLabelSelector(selector))
		}
		want := []string{"cloud=,region=us_1,tier=prod", "cloud=a,region=EU,tier=prod", "cloud=a,region=eu,tier=prod"}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
