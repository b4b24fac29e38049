package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"arbor.dev/arbor/pkg/authn"
	"arbor.dev/arbor/pkg/keyring"
	"arbor.dev/arbor/pkg/pki"
	"arbor.dev/arbor/pkg/shard/credential"
	"arbor.dev/arbor/pkg/shard/enroll"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// firstCopyTimeout is how long a shard that has just joined waits for the root's types and RBAC.
const firstCopyTimeout = 30 * time.Second

// loadIdentity settles which shard this is, and loads its keys. The data decide;
// flags only do for a shard that has none yet.
func (a *assembly) loadIdentity(ctx context.Context) (err error) {
	options := a.options.Shard
	root := a.directory.Get(tree.Root)
	a.holdsRoot = a.tree.Get(tree.Root) != nil || (root == nil && options.Join == "")
	switch {
	case a.holdsRoot && options.Join != "":
		return fmt.Errorf("cannot join: the data in %s are a root shard's; give the new shard an empty --root-directory", a.options.RootDirectory)
	case !a.holdsRoot && options.CACertFile != "":
		return errors.New("--shard-ca-cert-file is for the root shard, which signs for all others")
	case root == nil && !a.holdsRoot:
		if a.invitation, err = enroll.ReadInvitation(options.Join); err != nil {
			return err
		}
	}
	if a.replicated() {
		a.keyring = &keyring.Keyring{
			Dir: a.dir, Secrets: a.core.Secrets,
			Keys: []string{pki.KeyFile, credential.KeyFile}, Renewed: []string{pki.CertFile, credential.CertFile, authn.AdminTokensFile},
		}
		err = a.keyring.Open(ctx, a.loadKeys)
	} else {
		err = a.loadKeys()
	}
	if err != nil {
		return err
	}

	switch certified := a.credential.Shard(); {
	case a.invitation != nil:
		a.shardName = a.invitation.Shard
	case root == nil:
		a.shardName = cmp.Or(options.Name, corev1alpha1.RootShard)
	case a.holdsRoot:
		a.shardName = root.Shard
	case certified == "":
		return fmt.Errorf("%s is missing, and the data are those of a shard that has joined; restore it from a backup", a.dir.Path(credential.CertFile))
	default:
		a.shardName = certified
	}
	if options.Name != "" && options.Name != a.shardName {
		return fmt.Errorf("--shard-name is %s, but the data or the invitation are those of shard %s; leave the flag out", options.Name, a.shardName)
	}
	// The invitation is not needed again, and may be gone.
	if given, err := enroll.ReadInvitation(options.Join); options.Join != "" && err == nil && given.Shard != a.shardName {
		return fmt.Errorf("cannot join as %s: the data in %s are those of shard %s; give the new shard an empty --root-directory", given.Shard, a.options.RootDirectory, a.shardName)
	}
	return nil
}

// replicated reports whether other processes may serve this shard too.
func (a *assembly) replicated() bool { return len(a.options.Etcd.Servers) > 0 }

// followsElection reports whether the shard's address is that of whichever replica
// is elected. Without --shard-base-url, they have none in common.
func (a *assembly) followsElection() bool { return a.replicated() && a.options.Shard.BaseURL == "" }

func (a *assembly) loadKeys() (err error) {
	if a.credential, err = credential.Load(a.dir); err != nil {
		return err
	}
	if a.adminTokens, err = authn.LoadOrCreateAdminTokens(a.dir); err != nil {
		return err
	}
	switch options := a.options.Shard; {
	case options.CACertFile != "":
		a.ca, err = pki.LoadCA(options.CACertFile, options.CAKeyFile)
	case a.holdsRoot && a.credential.Shard() != "" && !pki.HasCA(a.dir) && a.tree.Get(tree.Root) == nil:
		err = fmt.Errorf("%s has the certificate of shard %s but none of its data; give --join again, or check --etcd-servers", a.options.RootDirectory, a.credential.Shard())
	case a.holdsRoot && a.credential.Shard() != "" && !pki.HasCA(a.dir) && !pki.IsOwn(a.credential.CABundle()):
		err = errors.New("this installation has an operator's CA; give --shard-ca-cert-file and --shard-ca-key-file")
	case a.holdsRoot:
		a.ca, err = pki.LoadOrCreateCA(a.dir)
	}
	return err
}

func (a *assembly) renewal() enroll.Renewal {
	return enroll.Renewal{
		Application: enroll.Application{
			Name: a.shardName, PublicKey: a.credential.PublicKey(), Labels: a.options.Shard.Labels, Capacity: a.options.Shard.MaxWorkspaces,
			Spec:        corev1alpha1.ShardSpec{BaseURL: a.baseURL, ExternalURL: a.externalURL, VirtualWorkspaceURL: a.baseURL},
			BindAddress: a.options.Serving.BindAddress.String(), KeepSpec: a.followsElection(),
		},
		Accept: func(ctx context.Context, grant enroll.Grant) error {
			defer a.registered.Store(true)
			if !a.holdsRoot {
				if err := a.adminTokens.AdoptKCPAdmin(grant.AdminToken); err != nil {
					return err
				}
			}
			if err := a.credential.Install(grant.Certificate); err != nil || a.keyring == nil {
				return err
			}
			return a.keyring.Save(ctx)
		},
	}
}

// enroll gets the shard its certificate: from its own CA, by joining, or, at a
// restart, from its files.
func (a *assembly) enroll(ctx context.Context) error {
	renewal := a.renewal()
	switch {
	case a.holdsRoot:
		a.registrar = &enroll.Registrar{Self: a.shardName, CA: a.ca, Shards: a.kcp.Shards}
		if a.batteries.Has(batteryAdmin) {
			a.registrar.AdminToken = a.adminTokens.KCPAdmin()
		}
		a.registrar.Serve(a.peers)
		members, err := a.fleet.Shards(ctx)
		if err != nil {
			return err
		}
		if err := a.registrar.CheckCA(members); err != nil {
			return err
		}
		grant, err := a.registrar.RegisterSelf(ctx, renewal.Application)
		if err != nil {
			return fmt.Errorf("registering shard %s: %w", a.shardName, err)
		}
		a.background(ctx, func(ctx context.Context) error { return renewal.RunOnRoot(ctx, a.registrar) })
		return renewal.Accept(ctx, grant)
	case a.invitation != nil:
		grant, err := a.invitation.Join(ctx, a.credential, renewal.Application)
		if err != nil {
			return err
		}
		a.fleet.Seed(grant.Root)
		return renewal.Accept(ctx, grant)
	default:
		return nil
	}
}

// awaitFirstCopy keeps a new shard from serving before it knows the others and the built-in types.
func (a *assembly) awaitFirstCopy(ctx context.Context) error {
	var last error
	err := wait.PollUntilContextTimeout(ctx, 100*time.Millisecond, firstCopyTimeout, true, func(ctx context.Context) (bool, error) {
		last = a.copies.SyncFrom(ctx, a.fleet.Root())
		return last == nil, nil
	})
	if err != nil {
		return fmt.Errorf("joined, but cannot copy from the root shard: %w; start again with the same flags", cmp.Or(last, err))
	}
	return nil
}
