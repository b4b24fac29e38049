// Package tokensecret fills in Secrets of the type
// kubernetes.io/service-account-token, and deletes those whose account is gone.
package tokensecret

import (
	"bytes"
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	apiserveraccount "k8s.io/apiserver/pkg/authentication/serviceaccount"

	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/serviceaccount"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const workers = 8

// Config is what the controller needs.
type Config struct {
	Backend *store.Backend
	Tree    *tree.Tree
	Stores  *core.Stores
	Issuer  *serviceaccount.Issuer
	// TrustBundle is what clients verify the server with. Run the controller anew when it changes.
	TrustBundle func() []byte
}

// task is about one Secret or, without a name, about all in a namespace.
type task struct {
	Secret keyspace.Ref
	// Account is set if the Secret has been deleted, and names whose token it held.
	Account string
}

// New makes the controller.
func New(c Config) controller.Runner {
	return &controller.Controller[task]{
		Name:    "tokensecret",
		Feed:    c.Backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[task]{
			{Resources: []schema.GroupResource{c.Stores.Secrets.Location.GroupResource}, Handle: c.onSecret},
			{Resources: []schema.GroupResource{c.Stores.ServiceAccounts.Location.GroupResource}, Handle: c.onAccount},
		},
		Resume:    c.resume,
		Owner:     func(key task) string { return key.Secret.Cluster.String() },
		Reconcile: c.reconcile,
	}
}

func (c *Config) emptying(ref keyspace.Ref) bool {
	cluster := c.Tree.Get(ref.Cluster)
	return cluster != nil && cluster.Phase == corev1alpha1.LogicalClusterPhaseDeleting
}

// decode returns nil for a Secret of another type, most without decoding them.
func (c *Config) decode(ctx context.Context, key keyspace.Key, revision int64, stored []byte) (*corev1.Secret, error) {
	data, err := c.Backend.Decrypt(ctx, key, stored)
	if err != nil || !bytes.Contains(data, []byte(corev1.SecretTypeServiceAccountToken)) {
		return nil, err
	}
	secret, err := c.Stores.Secrets.Decode(ctx, key, revision, stored)
	if err != nil || secret.Type != corev1.SecretTypeServiceAccountToken {
		return nil, err
	}
	return secret, nil
}

func (c *Config) onSecret(change feed.Change, enqueue func(task)) {
	if c.emptying(change.Ref) {
		return
	}
	secret, err := c.decode(context.Background(), change.Key, change.Revision, change.Latest())
	switch {
	case secret != nil && change.Deleted():
		enqueue(task{Secret: change.Ref, Account: secret.Annotations[corev1.ServiceAccountNameKey]})
	case secret != nil || err != nil:
		enqueue(task{Secret: change.Ref})
	}
}

func (c *Config) onAccount(change feed.Change, enqueue func(task)) {
	if change.Deleted() && !c.emptying(change.Ref) {
		enqueue(task{Secret: keyspace.Ref{Cluster: change.Cluster, Namespace: change.Namespace}})
	}
}

func (c *Config) resume(ctx context.Context, enqueue func(task)) error {
	return c.each(ctx, c.Stores.Secrets.Location.Prefix(), func(ref keyspace.Ref) error {
		enqueue(task{Secret: ref})
		return nil
	})
}

// each visits the token Secrets under a prefix. One that cannot be read holds up no other.
func (c *Config) each(ctx context.Context, prefix string, visit func(keyspace.Ref) error) error {
	return c.Backend.Scan(ctx, []string{prefix}, func(entry store.Entry) error {
		if secret, _ := c.decode(ctx, entry.Key, entry.Revision, entry.Value); secret != nil {
			return visit(entry.Ref)
		}
		return nil
	})
}

func (c *Config) reconcile(ctx context.Context, t task) error {
	switch ref := t.Secret; {
	case ref.Name == "":
		return c.each(ctx, c.Stores.Secrets.Location.PrefixIn(ref.Cluster, ref.Namespace), func(ref keyspace.Ref) error {
			return ignoreNotFound(c.settle(ctx, ref))
		})
	case t.Account != "":
		return ignoreNotFound(c.unlist(ctx, ref, t.Account))
	default:
		return ignoreNotFound(c.settle(ctx, ref))
	}
}

func ignoreNotFound(err error) error {
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

// accountOf names an account beside a Secret. It reports false if no account can have the name.
func accountOf(secret keyspace.Ref, name string) (keyspace.Ref, bool) {
	_, _, err := apiserveraccount.SplitUsername(apiserveraccount.MakeUsername(secret.Namespace, name))
	return keyspace.Ref{Cluster: secret.Cluster, Namespace: secret.Namespace, Name: name}, err == nil
}

func (c *Config) settle(ctx context.Context, ref keyspace.Ref) error {
	secret, err := c.Stores.Secrets.Get(ctx, ref)
	if err != nil || secret.Type != corev1.SecretTypeServiceAccountToken || secret.DeletionTimestamp != nil {
		return err
	}
	var account *corev1.ServiceAccount
	if accountRef, ok := accountOf(ref, secret.Annotations[corev1.ServiceAccountNameKey]); ok {
		if account, err = c.Stores.ServiceAccounts.Get(ctx, accountRef); ignoreNotFound(err) != nil {
			return err
		}
	}
	if account == nil || !apiserveraccount.IsServiceAccountToken(secret, account) {
		return c.Stores.Secrets.Delete(ctx, ref, &metav1.DeleteOptions{
			Preconditions: &metav1.Preconditions{UID: &secret.UID, ResourceVersion: &secret.ResourceVersion},
		})
	}
	_, err = c.Stores.Secrets.Update(ctx, ref, func(current *corev1.Secret) error {
		if current.ResourceVersion != secret.ResourceVersion {
			return apierrors.NewConflict(c.Stores.Secrets.Location.GroupResource, ref.Name, errors.New("it changed while its account was looked up"))
		}
		return c.fill(ctx, ref, current, account)
	})
	return err
}

func (c *Config) fill(ctx context.Context, ref keyspace.Ref, secret *corev1.Secret, account *corev1.ServiceAccount) error {
	if secret.Data == nil {
		secret.Data = map[string][]byte{}
	}
	if len(secret.Data[corev1.ServiceAccountTokenKey]) == 0 {
		token, err := c.Issuer.IssueForSecret(ctx, serviceaccount.Subject{
			Cluster:   ref.Cluster,
			Namespace: ref.Namespace,
			Account:   serviceaccount.Object{Name: account.Name, UID: account.UID},
			Secret:    &serviceaccount.Object{Name: secret.Name, UID: secret.UID},
		})
		if err != nil {
			return err
		}
		secret.Data[corev1.ServiceAccountTokenKey] = []byte(token)
	}
	secret.Data[corev1.ServiceAccountNamespaceKey] = []byte(ref.Namespace)
	secret.Data[corev1.ServiceAccountRootCAKey] = c.TrustBundle()
	secret.Annotations[corev1.ServiceAccountUIDKey] = string(account.UID)
	return nil
}

// unlist takes a deleted token Secret out of its account's list of secrets.
func (c *Config) unlist(ctx context.Context, secret keyspace.Ref, account string) error {
	ref, ok := accountOf(secret, account)
	if _, err := c.Stores.Secrets.Get(ctx, secret); !ok || !apierrors.IsNotFound(err) {
		return err
	}
	_, err := c.Stores.ServiceAccounts.Update(ctx, ref, func(account *corev1.ServiceAccount) error {
		account.Secrets = slices.DeleteFunc(account.Secrets, func(listed corev1.ObjectReference) bool { return listed.Name == secret.Name })
		return nil
	})
	return err
}
