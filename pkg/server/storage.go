package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"k8s.io/apiserver/pkg/server/healthz"
	"k8s.io/apiserver/pkg/server/options/encryptionconfig"
	"k8s.io/apiserver/pkg/storage/value"

	"arbor.dev/arbor/pkg/etcd"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/coordination"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/registry/events"
	"arbor.dev/arbor/pkg/registry/kcpcore"
	"arbor.dev/arbor/pkg/registry/rbac"
	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/registry/topology"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

// etcdCheckTimeout is how long /readyz waits for etcd and the feed.
const etcdCheckTimeout = 2 * time.Second

func (a *assembly) openStorage(ctx context.Context) (err error) {
	var transformers value.ResourceTransformers
	if file := a.options.EncryptionConfig; file != "" {
		config, err := encryptionconfig.LoadEncryptionConfig(ctx, file, false, "arbor")
		if err != nil {
			return fmt.Errorf("--encryption-provider-config: %w", err)
		}
		transformers = encryptionconfig.StaticTransformers(config.Transformers)
		a.readiness = append(a.readiness, config.HealthChecks...)
	}

	if a.etcd, err = etcd.Open(ctx, a.options.Etcd, a.dir.Path("etcd")); err != nil {
		return err
	}
	a.cleanups = append(a.cleanups, a.etcd.Close)
	a.background(ctx, func(ctx context.Context) error {
		select {
		case err := <-a.etcd.Failed():
			return err
		case <-ctx.Done():
			return nil
		}
	})

	if a.feed, err = feed.New(ctx, a.etcd.Client); err != nil {
		return err
	}
	a.readiness = append(a.readiness, healthz.NamedCheck("etcd", func(req *http.Request) error {
		ctx, cancel := context.WithTimeout(req.Context(), etcdCheckTimeout)
		defer cancel()
		return a.feed.Sync(ctx)
	}))
	a.backend = store.New(a.etcd.Client, a.feed, transformers)
	a.backend.LimitBy(a.etcd)
	a.cleanups = append(a.cleanups, a.etcd.Retain(a.feed.Revision))
	a.registry = registry.New(a.backend)
	a.apis.Add(a.registry)
	return nil
}

func (a *assembly) installKinds(context.Context) (err error) {
	if a.core, err = core.Install(a.registry, core.Options{EventTTL: a.options.EventTTL}); err != nil {
		return err
	}
	if err = events.Install(a.registry, a.core); err != nil {
		return err
	}
	if a.rbac, err = rbac.Install(a.registry); err != nil {
		return err
	}
	if a.coordination, err = coordination.Install(a.registry); err != nil {
		return err
	}
	if a.tenancy, err = tenancy.Install(a.registry); err != nil {
		return err
	}
	if a.kcp, err = kcpcore.Install(a.registry); err != nil {
		return err
	}
	a.topology, err = topology.Install(a.registry)
	return err
}

func (a *assembly) startFeed(ctx context.Context) (err error) {
	if a.directory, err = tree.Load(ctx, a.feed, a.kcp.LogicalClusters); err != nil {
		return err
	}
	a.tree = a.directory.Local
	if a.tree.Get(tree.Root) == nil && a.kcp.LogicalClusters.Damaged(ctx, tree.RefOf(tree.Root)) {
		return errors.New("the LogicalCluster of root cannot be decoded; check --encryption-provider-config, or restore the shard from a backup")
	}
	a.backend.AddFence(a.tree.Fence)
	a.background(ctx, a.feed.Run)
	return a.feed.Sync(ctx)
}
