package serviceaccount

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/base64"
	"fmt"

	"github.com/kcp-dev/logicalcluster/v3"
	jose "gopkg.in/go-jose/go-jose.v2"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/util/keyutil"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/tree"
)

const keyField = "key.pem"

var keyRef = keyspace.Ref{Cluster: tree.SystemAdmin, Namespace: metav1.NamespaceSystem, Name: "service-account-key"}

// Keys finds the key that verifies a token.
type Keys interface {
	// PublicKey returns nil if no key of this ID may sign for the cluster.
	PublicKey(ctx context.Context, cluster logicalcluster.Name, id string) (*ecdsa.PublicKey, error)
}

// SigningKey is this shard's key. It is a Secret in system:admin, so replicas
// share it and it is encrypted wherever Secrets are. It is made for the first
// token, and again after it has been deleted.
type SigningKey struct {
	changes *feed.Feed
	stores  *core.Stores
	cache   *clustercache.Cache[*jose.JSONWebKey]
}

// NewSigningKey reads nothing yet.
func NewSigningKey(changes *feed.Feed, stores *core.Stores) *SigningKey {
	k := &SigningKey{changes: changes, stores: stores}
	k.cache = clustercache.New(changes, clustercache.Config[*jose.JSONWebKey]{
		Resources: []schema.GroupResource{stores.Secrets.Location.GroupResource},
		Load:      k.load,
		MaxBytes:  1 << 20,
	})
	return k
}

func (k *SigningKey) load(ctx context.Context, _ logicalcluster.Name, _ string) (*jose.JSONWebKey, int, error) {
	secret, err := k.stores.Secrets.Get(ctx, keyRef)
	if apierrors.IsNotFound(err) {
		return nil, 0, nil
	} else if err != nil {
		return nil, 0, err
	}
	parsed, _ := keyutil.ParsePrivateKeyPEM(secret.Data[keyField])
	private, ok := parsed.(*ecdsa.PrivateKey)
	if !ok || private.Curve != elliptic.P256() {
		return nil, 0, fmt.Errorf("the Secret %s has no P-256 key in %s; delete it to have a new one made", keyRef, keyField)
	}
	key := &jose.JSONWebKey{Key: private, Algorithm: string(jose.ES256)}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	key.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	return key, 0, err
}

func (k *SigningKey) loadOrCreate(ctx context.Context) (*jose.JSONWebKey, error) {
	for {
		if key, err := k.cache.Get(ctx, keyRef.Cluster, ""); key != nil || err != nil {
			return key, err
		}
		pem, err := keyutil.MakeEllipticPrivateKeyPEM()
		if err != nil {
			return nil, err
		}
		if err := k.stores.Namespaces.Ensure(ctx, keyRef.Cluster, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: keyRef.Namespace}}); err != nil {
			return nil, err
		}
		// Of several that try at once, one wins, and all read its key.
		err = k.stores.Secrets.Ensure(ctx, keyRef.Cluster, &corev1.Secret{
			ObjectMeta: metav1.ObjectMeta{Namespace: keyRef.Namespace, Name: keyRef.Name},
			Data:       map[string][]byte{keyField: pem},
			Immutable:  ptr.To(true),
		})
		if err != nil {
			return nil, err
		}
	}
}

// PublicKey implements Keys for this shard's clusters.
func (k *SigningKey) PublicKey(ctx context.Context, _ logicalcluster.Name, id string) (*ecdsa.PublicKey, error) {
	key, err := k.cache.Get(ctx, keyRef.Cluster, "")
	if err == nil && (key == nil || key.KeyID != id) {
		// Another replica may have made it a moment ago.
		if err = k.changes.Sync(ctx); err == nil {
			key, err = k.cache.Get(ctx, keyRef.Cluster, "")
		}
	}
	if err != nil || key == nil || key.KeyID != id {
		return nil, err
	}
	return &key.Key.(*ecdsa.PrivateKey).PublicKey, nil
}
