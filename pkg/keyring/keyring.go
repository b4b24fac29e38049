// Package keyring keeps the key files of a root directory in the shard's etcd
// too, so that replicas of the shard, each with a directory of its own, have the
// same CA, identity and admin tokens.
package keyring

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/rootdir"
	"arbor.dev/arbor/pkg/tree"
)

var secret = keyspace.Ref{Cluster: tree.SystemAdmin, Namespace: metav1.NamespaceDefault, Name: "arbor-keys"}

// Keyring is the Secret arbor-keys in system:admin.
type Keyring struct {
	Dir     *rootdir.Dir
	Secrets *registry.Store[*corev1.Secret]
	// Keys are the files that never change, and Renewed those that do.
	Keys, Renewed []string
}

// Open gives the directory the shard's files and calls load, which makes those
// that are missing. If another replica was quicker to make them, its files win
// and load is called again.
func (k *Keyring) Open(ctx context.Context, load func() error) error {
	if err := k.pull(ctx, false); err != nil && !apierrors.IsNotFound(err) {
		return err
	} else if loadErr := load(); loadErr != nil || err == nil {
		return loadErr
	}
	files, err := k.read(slices.Concat(k.Keys, k.Renewed))
	if err != nil {
		return err
	}
	_, err = k.Secrets.Create(ctx, secret.Cluster, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: secret.Namespace, Name: secret.Name}, Data: files})
	if !apierrors.IsAlreadyExists(err) {
		return err
	}
	if err := k.pull(ctx, true); err != nil {
		return err
	}
	return load()
}

// Save stores the renewed files, for the replicas that start later.
func (k *Keyring) Save(ctx context.Context) error {
	files, err := k.read(k.Renewed)
	if err != nil {
		return err
	}
	_, err = k.Secrets.Update(ctx, secret, func(s *corev1.Secret) error {
		maps.Copy(s.Data, files)
		return nil
	})
	return err
}

func (k *Keyring) pull(ctx context.Context, replaceKeys bool) error {
	stored, err := k.Secrets.Get(ctx, secret)
	if err != nil {
		return err
	}
	own, err := k.read(k.Keys)
	if err != nil {
		return err
	}
	for name, data := range own {
		if theirs, ok := stored.Data[name]; ok && !replaceKeys && !bytes.Equal(data, theirs) {
			return fmt.Errorf("%s is not the key of the shard in this etcd; give each replica an empty root directory, or check --etcd-servers", k.Dir.Path(name))
		}
	}
	for _, name := range slices.Concat(k.Keys, k.Renewed) {
		if data, ok := stored.Data[name]; ok {
			if err := k.Dir.WriteFile(name, data); err != nil {
				return err
			}
		}
	}
	return nil
}

func (k *Keyring) read(names []string) (map[string][]byte, error) {
	files := map[string][]byte{}
	for _, name := range names {
		data, err := os.ReadFile(k.Dir.Path(name))
		if err == nil {
			files[name] = data
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return files, nil
}
