package hook

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	clientv3 "go.etcd.io/etcd/client/v3"
	v1 "k8s.io/api/admissionregistration/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/admissionregistration"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/staging/multicluster"
)

// countingKV counts transactions, by which a scan reads.
type countingKV struct {
	clientv3.KV
	transactions atomic.Int32
}

func (kv *countingKV) Txn(ctx context.Context) clientv3.Txn {
	kv.transactions.Add(1)
	return kv.KV.Txn(ctx)
}

// recorder notes whose set it was given in each phase.
type recorder struct{ calls []string }

func (r *recorder) Mutate(_ context.Context, set *Set, _ *Request) error {
	r.calls = append(r.calls, "mutate "+set.Cluster.String())
	return nil
}

func (r *recorder) Validate(_ context.Context, set *Set, _ *Request) error {
	r.calls = append(r.calls, "validate "+set.Cluster.String())
	return nil
}

func TestPlugin(t *testing.T) {
	ctx, client := t.Context(), etcdtest.Start(t)
	changes, err := feed.New(ctx, client)
	if err != nil {
		t.Fatal(err)
	}
	kv := &countingKV{KV: client.KV}
	counted := clientv3.NewCtxClient(ctx)
	counted.KV, counted.Lease = kv, client.Lease
	backend := store.New(counted, changes, nil)
	stores, err := admissionregistration.Install(registry.New(backend), admissionregistration.Config{})
	if err != nil {
		t.Fatal(err)
	}
	seen := &recorder{}
	plugin := &Plugin{
		Source:      NewSource(backend, stores),
		Dispatchers: []Dispatcher{seen},
		Doomed:      func(cluster logicalcluster.Name) bool { return cluster == "doomed" },
	}
	var running sync.WaitGroup
	running.Go(func() { _ = changes.Run(ctx) })
	t.Cleanup(running.Wait)

	for _, cluster := range []logicalcluster.Name{"hooked", "doomed"} {
		_, err := stores.ValidatingWebhooks.Create(ctx, cluster, &v1.ValidatingWebhookConfiguration{
			ObjectMeta: metav1.ObjectMeta{Name: "hook"},
			Webhooks: []v1.ValidatingWebhook{{
				Name: "a.example.com", ClientConfig: v1.WebhookClientConfig{URL: ptr.To("https://hook.example")},
				SideEffects: ptr.To(v1.SideEffectClassNone), AdmissionReviewVersions: []string{"v1"},
			}},
		})
		if err != nil {
			t.Fatal(err)
		}
	}

	for _, tc := range []struct {
		cluster               logicalcluster.Name
		resource, subresource string
		reads                 int32
		dispatched, refused   bool
	}{
		{cluster: "plain", resource: "configmaps", reads: 1},
		{cluster: "plain", resource: "configmaps"},
		{cluster: "hooked", resource: "validatingadmissionpolicies.admissionregistration.k8s.io", subresource: "status"},
		{cluster: "hooked", resource: "tokenreviews.authentication.k8s.io"},
		{cluster: "hooked", resource: "logicalclusters.core.kcp.io", subresource: "status"},
		{cluster: "hooked", resource: "logicalclusters.core.kcp.io", reads: 1, dispatched: true},
		{cluster: "hooked", resource: "rolebindings.rbac.authorization.k8s.io", dispatched: true},
		{cluster: "doomed", resource: "configmaps"},
		{resource: "configmaps", refused: true},
	} {
		seen.calls = nil
		kv.transactions.Store(0)
		request := admission.NewAttributesRecord(nil, nil, schema.GroupVersionKind{}, "", "name",
			schema.ParseGroupResource(tc.resource).WithVersion("v1"), tc.subresource, admission.Delete, nil, false, nil)
		for _, phase := range []func(context.Context, admission.Attributes, admission.ObjectInterfaces) error{plugin.Admit, plugin.Validate} {
			if err := phase(multicluster.WithCluster(ctx, tc.cluster), request, nil); (err != nil) != tc.refused {
				t.Errorf("%+v: error %v", tc, err)
			}
		}
		var want []string
		if tc.dispatched {
			want = []string{"mutate hooked", "validate hooked"}
		}
		if reads := kv.transactions.Load(); reads != tc.reads || !slices.Equal(seen.calls, want) {
			t.Errorf("%+v: %d reads, calls %q", tc, reads, seen.calls)
		}
	}
}
