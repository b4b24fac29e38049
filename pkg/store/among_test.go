package store

import (
	"fmt"
	"slices"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apiserver/pkg/storage"

	"arbor.dev/arbor/pkg/etcd/scan"
	"arbor.dev/arbor/staging/multicluster"
)

func TestAmongReadsItsClustersAlone(t *testing.T) {
	_, s := start(t)
	var (
		members []logicalcluster.Name
		want    []string
	)
	// More clusters than one batch and more objects than one page, under names that are prefixes of each other.
	for i := range 3 * scan.RangesPerRead {
		cluster := logicalcluster.Name(fmt.Sprint("c", i))
		if i%3 != 0 {
			members = append(members, cluster)
		}
		for j := range i % 5 {
			name := fmt.Sprint(cluster, "-", j)
			if err := create(multicluster.WithCluster(t.Context(), cluster), s, name); err != nil {
				t.Fatal(err)
			}
			if i%3 != 0 {
				want = append(want, name)
			}
		}
	}
	slices.Sort(want)
	ctx := WithAmong(multicluster.WithWildcard(t.Context()), &Among{
		Clusters: func() []logicalcluster.Name { return slices.Concat(members, members[:1]) },
		Follows:  func(cluster logicalcluster.Name) bool { return slices.Contains(members, cluster) },
	})
	options := func(limit int64, version string) storage.ListOptions {
		return storage.ListOptions{Recursive: true, ResourceVersion: version, Predicate: storage.SelectionPredicate{
			Label: labels.Everything(), Field: fields.OneTermEqualSelector("metadata.namespace", "ns"), GetAttrs: storage.DefaultNamespaceScopedAttr, Limit: limit,
		}}
	}
	check := func(what string, got []string) {
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", what, got, want)
		}
	}

	for _, opts := range []storage.ListOptions{options(0, ""), options(0, "2"), options(1, ""), options(7, ""), options(1000, "")} {
		var got []string
		for more := true; more; more = opts.Predicate.Continue != "" {
			var list corev1.ConfigMapList
			if err := s.GetList(ctx, configMaps.ResourcePrefix(), opts, &list); err != nil {
				t.Fatal(err)
			}
			for _, item := range list.Items {
				got = append(got, item.Name)
			}
			if opts.Predicate.Continue = list.Continue; opts.Predicate.Limit == 0 && list.Continue != "" {
				t.Fatal("a list without a limit has a next page")
			}
		}
		check(fmt.Sprint("a list by ", opts.Predicate.Limit), got)
	}

	w := must(s.Watch(ctx, configMaps.ResourcePrefix(), options(0, "")))
	defer w.Stop()
	next := func() string { return (<-w.ResultChan()).Object.(*corev1.ConfigMap).Name }
	var got []string
	for range want {
		got = append(got, next())
	}
	check("a watch", got)
	for _, cluster := range []logicalcluster.Name{"c0", "c1"} {
		if err := create(multicluster.WithCluster(t.Context(), cluster), s, "late-"+cluster.String()); err != nil {
			t.Fatal(err)
		}
	}
	if name := next(); name != "late-c1" {
		t.Errorf("the watch went on with %s", name)
	}
}
