package quota

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	clientv3 "go.etcd.io/etcd/client/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

// A ledger is an empty key, <ledgerRoot><cluster>/<namespace>/<resource>, that
// every create in a limited scope writes in its own transaction. So its version
// in etcd counts those creates. A create that saw room for n objects at version v
// may commit while the version is below v+n: creates on any number of replicas
// then run side by side, and conflict only over the last free places.
const ledgerRoot = "/arbor/quota/"

func ledgerPrefix(cluster logicalcluster.Name, namespace string) string {
	return ledgerRoot + cluster.String() + "/" + namespace + "/"
}

// Meter is a store.Meter.
func (l *Limits) Meter(ctx context.Context, key keyspace.Key) (terms store.Terms, err error) {
	found, err := l.applicable(ctx, key.GroupResource, key.Ref)
	if err != nil {
		return terms, err
	}
	for in, limits := range found {
		tightest := slices.MinFunc(limits, func(a, b limit) int {
			return cmp.Or(cmp.Compare(a.hard, b.hard), cmp.Compare(a.quota.Name, b.quota.Name), cmp.Compare(a.name, b.name))
		})
		ledger := ledgerPrefix(key.Cluster, in.namespace) + in.resource.String()
		read, err := l.kv.Txn(ctx).Then(
			clientv3.OpGet(key.PrefixIn(key.Cluster, in.namespace), clientv3.WithPrefix(), clientv3.WithCountOnly()),
			clientv3.OpGet(ledger),
		).Commit()
		if err != nil {
			return terms, err
		}
		used, version := read.Responses[0].GetResponseRange().Count, int64(0)
		if used >= tightest.hard {
			return terms, l.refuse(ctx, key, tightest, used)
		}
		if kvs := read.Responses[1].GetResponseRange().Kvs; len(kvs) > 0 {
			version = kvs[0].Version
		}
		terms.If = append(terms.If,
			clientv3.Compare(clientv3.Version(ledger), "<", version+tightest.hard-used),
			// A ledger that was written after its quota had gone would stay for ever.
			clientv3.Compare(clientv3.Version(keyspace.Key{Location: l.quotas.Location, Ref: tightest.quota}.String()), ">", 0))
		terms.Then = append(terms.Then, clientv3.OpPut(ledger, ""))
	}
	return terms, nil
}

// refuse words its answer as Kubernetes does, since clients match on it.
func (l *Limits) refuse(ctx context.Context, key keyspace.Key, exceeded limit, used int64) error {
	if _, requested := request.UserFrom(ctx); !requested {
		// The server makes sure of its own objects by creating them again.
		if _, exists, err := l.backend.Get(ctx, key); err != nil {
			return err
		} else if exists {
			return apierrors.NewAlreadyExists(key.GroupResource, key.Name)
		}
	}
	return apierrors.NewForbidden(key.GroupResource, key.Name, fmt.Errorf("exceeded quota: %s, requested: %s=1, used: %[2]s=%d, limited: %[2]s=%[4]d",
		exceeded.quota.Name, exceeded.name, used, exceeded.hard))
}

// Tidy deletes the ledgers of a namespace, and those of its workspace as a
// whole, where no quota is left that could need them.
func (l *Limits) Tidy(ctx context.Context, cluster logicalcluster.Name, namespace string) error {
	var ops []clientv3.Op
	for _, in := range []string{namespace, ""} {
		noQuota := clientv3.Compare(clientv3.Version(l.quotas.Location.PrefixIn(cluster, in)), "=", 0).WithPrefix()
		ops = append(ops, clientv3.OpTxn([]clientv3.Cmp{noQuota}, []clientv3.Op{clientv3.OpDelete(ledgerPrefix(cluster, in), clientv3.WithPrefix())}, nil))
	}
	_, err := l.kv.Txn(ctx).Then(ops...).Commit()
	return err
}

// Ledgers lists the namespaces that have ledgers, as references without a name.
func (l *Limits) Ledgers(ctx context.Context) (sets.Set[keyspace.Ref], error) {
	resp, err := l.kv.Get(ctx, ledgerRoot, clientv3.WithPrefix(), clientv3.WithKeysOnly())
	if err != nil {
		return nil, err
	}
	found := sets.New[keyspace.Ref]()
	for _, kv := range resp.Kvs {
		cluster, rest, _ := strings.Cut(string(kv.Key[len(ledgerRoot):]), "/")
		namespace, _, _ := strings.Cut(rest, "/")
		found.Insert(keyspace.Ref{Cluster: logicalcluster.Name(cluster), Namespace: namespace})
	}
	return found, nil
}
