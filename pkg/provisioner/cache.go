package provisioner

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	coreinformers "k8s.io/client-go/informers/core/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/metadata"
	"k8s.io/client-go/metadata/metadatainformer"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/cache"

	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/ledger"
	"arbor.dev/arbor/pkg/provisioner/release"
)

// computeCache watches the Environments' pods and the labels of their releases. It is enough
// to see that nothing needs doing; whatever is done is decided on fresh reads.
type computeCache struct {
	pods, revisions cache.SharedIndexInformer
}

const byEnvironment = "environment"

func environmentOf(object metav1.Object) types.UID {
	return types.UID(object.GetLabels()[chart.EnvironmentUIDLabel])
}

func newComputeCache(config *rest.Config, changed func(namespace string, environment types.UID)) (*computeCache, error) {
	kube, err := kubernetes.NewForConfig(config)
	if err != nil {
		return nil, err
	}
	partial, err := metadata.NewForConfig(config)
	if err != nil {
		return nil, err
	}
	c := &computeCache{
		pods: coreinformers.NewFilteredPodInformer(kube, metav1.NamespaceAll, 0, nil,
			func(o *metav1.ListOptions) { o.LabelSelector = chart.EnvironmentUIDLabel }),
		revisions: metadatainformer.NewFilteredMetadataInformer(partial, corev1.SchemeGroupVersion.WithResource("secrets"), metav1.NamespaceAll, 0,
			cache.Indexers{
				cache.NamespaceIndex: cache.MetaNamespaceIndexFunc,
				byEnvironment:        func(item any) ([]string, error) { return []string{string(environmentOf(item.(metav1.Object)))}, nil },
			},
			func(o *metav1.ListOptions) { o.LabelSelector = release.Selector }).Informer(),
	}
	notify := func(item any) {
		if tombstone, ok := item.(cache.DeletedFinalStateUnknown); ok {
			item = tombstone.Obj
		}
		if object, ok := item.(metav1.Object); ok {
			changed(object.GetNamespace(), environmentOf(object))
		}
	}
	for _, informer := range []cache.SharedIndexInformer{c.pods, c.revisions} {
		_, err := informer.AddEventHandler(cache.ResourceEventHandlerFuncs{
			AddFunc: notify, UpdateFunc: func(_, item any) { notify(item) }, DeleteFunc: notify,
		})
		if err := errors.Join(err, informer.SetTransform(dropManagedFields)); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func dropManagedFields(item any) (any, error) {
	if object, ok := item.(metav1.Object); ok {
		object.SetManagedFields(nil)
	}
	return item, nil
}

func (c *computeCache) waitForSync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if !cache.WaitForCacheSync(ctx.Done(), c.pods.HasSynced, c.revisions.HasSynced) {
		return errors.New("its pods and Secrets cannot be listed")
	}
	return nil
}

// pod returns an Environment's pod, or nil.
func (c *computeCache) pod(entry ledger.Entry) *corev1.Pod {
	item, _, _ := c.pods.GetStore().GetByKey(entry.Placement.Namespace + "/" + entry.CanonicalID) // It never fails.
	if pod, ok := item.(*corev1.Pod); ok && environmentOf(pod) == entry.UID {
		return pod
	}
	return nil
}

func (c *computeCache) release(uid types.UID) release.State {
	return c.releases(byEnvironment, string(uid))[uid]
}

func (c *computeCache) releasesIn(namespace string) map[types.UID]release.State {
	return c.releases(cache.NamespaceIndex, namespace)
}

func (c *computeCache) releases(index, value string) map[types.UID]release.State {
	items, _ := c.revisions.GetIndexer().ByIndex(index, value) // It fails only for an unknown index.
	revisions := map[types.UID][]map[string]string{}
	for _, item := range items {
		secret := item.(metav1.Object)
		revisions[environmentOf(secret)] = append(revisions[environmentOf(secret)], secret.GetLabels())
	}
	states := map[types.UID]release.State{}
	for uid, labels := range revisions {
		states[uid] = release.StateFromLabels(labels)
	}
	return states
}
