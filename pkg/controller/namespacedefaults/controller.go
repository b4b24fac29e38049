// Package namespacedefaults keeps in each namespace what Kubernetes does: the
// ServiceAccount "default", and the ConfigMap with the server's CA.
package namespacedefaults

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/sets"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const (
	accountName = "default"
	bundleName  = "kube-root-ca.crt"
	bundleKey   = "ca.crt"

	descriptionKey = "kubernetes.io/description"
	description    = "Certificates with which to verify this API server."

	// Most of a worker's time is spent waiting for etcd, which commits concurrent writes together.
	workers = 16
	// namespacesAtOnce is how many are checked together after a start.
	namespacesAtOnce = 1024
)

// Config is what the controller needs.
type Config struct {
	Backend *store.Backend
	Tree    *tree.Tree
	Stores  *core.Stores
	// TrustBundle is what clients verify the server with. Run the controller anew when it changes.
	TrustBundle func() []byte
}

// New makes the controller. Its queue holds the keys of the objects that it keeps.
func New(c Config) controller.Runner {
	return &controller.Controller[keyspace.Key]{
		Name:    "namespacedefaults",
		Feed:    c.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[keyspace.Key]{{
			Resources: []schema.GroupResource{
				c.Stores.Namespaces.Location.GroupResource, c.Stores.ServiceAccounts.Location.GroupResource, c.Stores.ConfigMaps.Location.GroupResource,
			},
			Handle: c.onChange,
		}},
		Resume:    c.resume,
		Reconcile: c.reconcile,
	}
}

// keysIn returns the keys of a namespace's two objects.
func (c *Config) keysIn(namespace keyspace.Ref) (account, bundle keyspace.Key) {
	in := func(name string) keyspace.Ref {
		return keyspace.Ref{Cluster: namespace.Cluster, Namespace: namespace.Name, Name: name}
	}
	return keyspace.Key{Location: c.Stores.ServiceAccounts.Location, Ref: in(accountName)},
		keyspace.Key{Location: c.Stores.ConfigMaps.Location, Ref: in(bundleName)}
}

// open reports whether an object is in a workspace that takes new ones.
func (c *Config) open(ref keyspace.Ref) bool {
	cluster := c.Tree.Get(ref.Cluster)
	return cluster != nil && cluster.Phase != corev1alpha1.LogicalClusterPhaseDeleting
}

func (c *Config) onChange(change feed.Change, enqueue func(keyspace.Key)) {
	switch {
	case change.Location == c.Stores.Namespaces.Location:
		if change.Previous == nil {
			account, bundle := c.keysIn(change.Ref)
			enqueue(account)
			enqueue(bundle)
		}
	case change.Location == c.Stores.ServiceAccounts.Location:
		if change.Name == accountName && change.Deleted() && c.open(change.Ref) {
			enqueue(change.Key)
		}
	case change.Name == bundleName && c.open(change.Ref):
		if change.Deleted() || !c.isCurrent(context.Background(), store.Entry{Key: change.Key, Value: change.Value}) {
			enqueue(change.Key)
		}
	}
}

func (c *Config) isCurrent(ctx context.Context, bundle store.Entry) bool {
	cm, err := c.Stores.ConfigMaps.Decode(ctx, bundle.Key, bundle.Revision, bundle.Value)
	return err == nil && len(cm.Data) == 1 && len(cm.BinaryData) == 0 && cm.Data[bundleKey] == string(c.TrustBundle()) && cm.Annotations[descriptionKey] != ""
}

// resume goes through the keys of all namespaces, and queues only what is amiss.
func (c *Config) resume(ctx context.Context, enqueue func(keyspace.Key)) error {
	var batch []keyspace.Ref
	err := c.Backend.ScanKeys(ctx, []string{c.Stores.Namespaces.Location.Prefix()}, func(entry store.Entry) (err error) {
		if batch = append(batch, entry.Ref); len(batch) == namespacesAtOnce {
			err, batch = c.inspect(ctx, batch, enqueue), batch[:0]
		}
		return err
	})
	if err != nil {
		return err
	}
	return c.inspect(ctx, batch, enqueue)
}

// inspect needs only the keys of accounts. Bundles are read, many to a round
// trip, since the CA may have changed while the server was down.
func (c *Config) inspect(ctx context.Context, namespaces []keyspace.Ref, enqueue func(keyspace.Key)) error {
	amiss := sets.New[keyspace.Key]()
	var accounts, bundles []string
	for _, namespace := range namespaces {
		account, bundle := c.keysIn(namespace)
		amiss.Insert(account, bundle)
		accounts, bundles = append(accounts, account.String()), append(bundles, bundle.String())
	}
	err := c.Backend.ScanKeys(ctx, accounts, func(entry store.Entry) error {
		amiss.Delete(entry.Key)
		return nil
	})
	if err != nil {
		return err
	}
	err = c.Backend.Scan(ctx, bundles, func(entry store.Entry) error {
		if c.isCurrent(ctx, entry) {
			amiss.Delete(entry.Key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for key := range amiss {
		enqueue(key)
	}
	return nil
}

func (c *Config) reconcile(ctx context.Context, key keyspace.Key) error {
	if !c.open(key.Ref) {
		return nil
	}
	meta := metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name}
	var err error
	if key.Location == c.Stores.ServiceAccounts.Location {
		err = c.Stores.ServiceAccounts.Ensure(ctx, key.Cluster, &corev1.ServiceAccount{ObjectMeta: meta})
	} else if _, err = c.Stores.ConfigMaps.Create(ctx, key.Cluster, c.fill(&corev1.ConfigMap{ObjectMeta: meta})); apierrors.IsAlreadyExists(err) {
		_, err = c.Stores.ConfigMaps.Update(ctx, key.Ref, func(cm *corev1.ConfigMap) error {
			c.fill(cm)
			return nil
		})
	}
	if apierrors.IsNotFound(err) || apierrors.HasStatusCause(err, corev1.NamespaceTerminatingCause) {
		return nil
	}
	return err
}

func (c *Config) fill(cm *corev1.ConfigMap) *corev1.ConfigMap {
	cm.Data, cm.BinaryData, cm.Immutable = map[string]string{bundleKey: string(c.TrustBundle())}, nil, nil
	if cm.Annotations[descriptionKey] == "" {
		metav1.SetMetaDataAnnotation(&cm.ObjectMeta, descriptionKey, description)
	}
	return cm
}
