// Package quota keeps the status of ResourceQuotas current. Enforcement does
// not read that status, so it may lag without harm.
package quota

import (
	"context"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/sets"

	quotaadmission "arbor.dev/arbor/pkg/admission/quota"
	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	quotakind "arbor.dev/arbor/pkg/registry/quota"
	"arbor.dev/arbor/pkg/store"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const workers = 8

var logicalClusters = corev1alpha1.Resource("logicalclusters")

// Config is what the controller needs.
type Config struct {
	Backend *store.Backend
	APIs    *apiset.Set
	Quotas  *registry.Store[*corev1.ResourceQuota]
	Limits  *quotaadmission.Limits
}

type reporter struct {
	Config
	// limited holds the names of the clusters that have had a quota, so that writes
	// in all others cause no work.
	limited sync.Map
}

// New makes the controller. Its queue holds three sorts of key: that of a quota,
// a resource in a namespace whose count has changed, and a bare namespace whose
// ledgers may have outlived their quotas.
func New(config Config) controller.Runner {
	r := &reporter{Config: config}
	return &controller.Controller[keyspace.Key]{
		Name:      "quota",
		Feed:      config.Backend.Feed(),
		Workers:   workers,
		Triggers:  []controller.Trigger[keyspace.Key]{{Handle: r.onChange}},
		Resume:    r.resume,
		Owner:     func(key keyspace.Key) string { return key.Cluster.String() },
		Reconcile: r.reconcile,
	}
}

func (r *reporter) onChange(change feed.Change, enqueue func(keyspace.Key)) {
	place := keyspace.Ref{Cluster: change.Cluster, Namespace: change.Namespace}
	switch {
	case change.GroupResource == logicalClusters && change.Deleted():
		r.limited.Delete(change.Cluster)
	case change.Location == r.Quotas.Location && change.Deleted():
		enqueue(keyspace.Key{Ref: place})
	case change.Location == r.Quotas.Location:
		r.limited.Store(change.Cluster, nil)
		enqueue(change.Key)
	}
	if change.Previous == nil || change.Deleted() {
		if _, limited := r.limited.Load(change.Cluster); limited {
			enqueue(keyspace.Key{Location: change.Location, Ref: place})
		}
	}
}

func (r *reporter) resume(ctx context.Context, enqueue func(keyspace.Key)) error {
	ledgers, err := r.Limits.Ledgers(ctx)
	if err != nil {
		return err
	}
	err = r.Backend.ScanKeys(ctx, []string{r.Quotas.Location.Prefix()}, func(entry store.Entry) error {
		r.limited.Store(entry.Cluster, nil)
		ledgers.Delete(keyspace.Ref{Cluster: entry.Cluster}, keyspace.Ref{Cluster: entry.Cluster, Namespace: entry.Namespace})
		enqueue(entry.Key)
		return nil
	})
	if err != nil {
		return err
	}
	for place := range ledgers {
		enqueue(keyspace.Key{Ref: place})
	}
	return nil
}

func (r *reporter) reconcile(ctx context.Context, key keyspace.Key) error {
	switch {
	case key.Name != "":
		return r.report(ctx, key.Ref)
	case key.Resource == "":
		return r.Limits.Tidy(ctx, key.Cluster, key.Namespace)
	}
	quotas, err := r.Limits.Counting(ctx, key.Cluster, key.Namespace, key.GroupResource)
	if err != nil {
		return err
	}
	for ref := range sets.New(quotas...) {
		if err := r.report(ctx, ref); err != nil {
			return err
		}
	}
	return nil
}

// report may race with another for the same quota and write a stale count. That
// write brings on one more report, which mends it.
func (r *reporter) report(ctx context.Context, ref keyspace.Ref) error {
	_, err := r.Quotas.Update(ctx, ref, func(q *corev1.ResourceQuota) (err error) {
		q.Status.Hard = q.Spec.Hard
		q.Status.Used, err = r.measure(ctx, ref.Cluster, q)
		return err
	})
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

func (r *reporter) measure(ctx context.Context, cluster logicalcluster.Name, q *corev1.ResourceQuota) (corev1.ResourceList, error) {
	served, err := r.APIs.Resources(ctx, cluster)
	if err != nil {
		return nil, err
	}
	namespace, used := quotakind.Namespace(q), corev1.ResourceList{}
	for name := range q.Spec.Hard {
		var count int64
		counted, counts := quotakind.Counted(q, name)
		for _, candidate := range served {
			if counts && candidate.GroupResource == counted && (candidate.Namespaced || namespace == "") {
				if count, err = r.Backend.Count(ctx, candidate.PrefixIn(cluster, namespace)); err != nil {
					return nil, err
				}
			}
		}
		used[name] = *resource.NewQuantity(count, resource.DecimalSI)
	}
	return used, nil
}
