package serviceaccount

import (
	"context"
	"crypto/sha256"
	"errors"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/tree"
)

const (
	cacheBytes = 8 << 20
	// deletionGrace is how long an expiring token outlives the request to delete
	// an object that finalizers hold, so that its holder can clear them.
	deletionGrace = time.Minute
)

// ErrRevoked says that something which a token depends on is gone.
var ErrRevoked = errors.New("the token has been invalidated: its ServiceAccount, Secret or workspace is gone")

// Digest is the SHA-256 of a token.
type Digest [sha256.Size]byte

// Accounts says whether a token's subject is still there. Only the shard that
// holds the subject's cluster knows.
type Accounts interface {
	// Check returns ErrRevoked if it is not. With a digest, the subject's Secret
	// must also still hold that token.
	Check(ctx context.Context, subject Subject, held *Digest) error
}

// record is the zero value for an object that does not exist.
type record struct {
	uid     types.UID
	deleted *metav1.Time
	token   Digest
}

func (r record) is(object Object, grace time.Duration) bool {
	return r.uid != "" && r.uid == object.UID && (r.deleted == nil || (grace > 0 && time.Since(r.deleted.Time) < grace))
}

type localAccounts struct {
	changes           *feed.Feed
	tree              *tree.Tree
	accounts, secrets *clustercache.Cache[record]
}

// LocalAccounts answers for this shard's clusters, as of the last write.
func LocalAccounts(changes *feed.Feed, clusters *tree.Tree, stores *core.Stores) Accounts {
	return &localAccounts{
		changes:  changes,
		tree:     clusters,
		accounts: newRecords(changes, stores.ServiceAccounts, func(*corev1.ServiceAccount) []byte { return nil }),
		secrets:  newRecords(changes, stores.Secrets, func(s *corev1.Secret) []byte { return s.Data[corev1.ServiceAccountTokenKey] }),
	}
}

func newRecords[T registry.Object](changes *feed.Feed, objects *registry.Store[T], token func(T) []byte) *clustercache.Cache[record] {
	return clustercache.New(changes, clustercache.Config[record]{
		Resources: []schema.GroupResource{objects.Location.GroupResource},
		Part:      func(key keyspace.Key) string { return key.Namespace + "/" + key.Name },
		MaxBytes:  cacheBytes,
		Load: func(ctx context.Context, cluster logicalcluster.Name, part string) (record, int, error) {
			namespace, name, _ := strings.Cut(part, "/")
			obj, err := objects.Get(ctx, keyspace.Ref{Cluster: cluster, Namespace: namespace, Name: name})
			if apierrors.IsNotFound(err) {
				return record{}, 0, nil
			} else if err != nil {
				return record{}, 0, err
			}
			return record{uid: obj.GetUID(), deleted: obj.GetDeletionTimestamp(), token: sha256.Sum256(token(obj))}, 0, nil
		},
	})
}

func (l *localAccounts) Check(ctx context.Context, subject Subject, held *Digest) error {
	if err := l.check(ctx, subject, held); !errors.Is(err, ErrRevoked) {
		return err
	}
	// Another replica may have issued the token for an object that is news here.
	if err := l.changes.Sync(ctx); err != nil {
		return err
	}
	return l.check(ctx, subject, held)
}

func (l *localAccounts) check(ctx context.Context, subject Subject, held *Digest) error {
	if l.tree.Get(subject.Cluster) == nil && !tree.IsSystem(subject.Cluster) {
		return ErrRevoked
	}
	grace := deletionGrace
	if held != nil {
		grace = 0
	}
	account, err := l.accounts.Get(ctx, subject.Cluster, subject.Namespace+"/"+subject.Account.Name)
	switch {
	case err != nil:
		return err
	case !account.is(subject.Account, grace), subject.Secret == nil && held != nil:
		return ErrRevoked
	case subject.Secret == nil:
		return nil
	}
	secret, err := l.secrets.Get(ctx, subject.Cluster, subject.Namespace+"/"+subject.Secret.Name)
	if err == nil && (!secret.is(*subject.Secret, grace) || (held != nil && secret.token != *held)) {
		return ErrRevoked
	}
	return err
}
