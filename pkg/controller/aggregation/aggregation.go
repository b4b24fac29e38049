// Package aggregation fills in the rules of aggregated ClusterRoles, from the
// ClusterRoles of their own workspace and the bootstrap ones.
package aggregation

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/authz/rbac"
	"arbor.dev/arbor/pkg/controller"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

const (
	workers = 2
	// No limit on storage stops the server's own writes. So what is filled in takes
	// at most spareBytes, and a multiple of the roles that the tenant wrote.
	spareBytes = 128 << 10
	multiple   = 4
	// maxRoleBytes keeps a role within what etcd takes.
	maxRoleBytes = 1 << 20
	// everywhere is the key that stands for each cluster with an aggregated role.
	everywhere logicalcluster.Name = "*"
)

type aggregator struct {
	roles *registry.Store[*rbacv1.ClusterRole]
	// enqueue is that of the present run.
	enqueue atomic.Pointer[func(logicalcluster.Name)]
}

// New makes the controller.
func New(backend *store.Backend, clusterRoles *registry.Store[*rbacv1.ClusterRole]) controller.Runner {
	a := &aggregator{roles: clusterRoles}
	return &controller.Controller[logicalcluster.Name]{
		Name:    "aggregation",
		Feed:    backend.Feed(),
		Workers: workers,
		Triggers: []controller.Trigger[logicalcluster.Name]{{
			Resources: []schema.GroupResource{clusterRoles.Location.GroupResource},
			Handle: func(change feed.Change, enqueue func(logicalcluster.Name)) {
				if change.Cluster == tree.SystemAdmin {
					a.enqueueEverywhere(enqueue)
				} else {
					enqueue(change.Cluster)
				}
			},
		}},
		Resume: func(_ context.Context, enqueue func(logicalcluster.Name)) error {
			a.enqueueEverywhere(enqueue)
			return nil
		},
		Reconcile: a.reconcile,
	}
}

func (a *aggregator) enqueueEverywhere(enqueue func(logicalcluster.Name)) {
	a.enqueue.Store(&enqueue)
	enqueue(everywhere)
}

func aggregated(role *rbacv1.ClusterRole) bool { return role.AggregationRule != nil }

func (a *aggregator) reconcile(ctx context.Context, cluster logicalcluster.Name) error {
	if cluster == everywhere {
		enqueue := *a.enqueue.Load()
		return a.roles.Each(ctx, func(ref keyspace.Ref, role *rbacv1.ClusterRole) {
			if aggregated(role) {
				enqueue(ref.Cluster)
			}
		})
	}

	local, err := a.roles.List(ctx, cluster, "")
	if err != nil || !slices.ContainsFunc(local, aggregated) {
		return err
	}
	bootstrap, err := a.roles.List(ctx, tree.SystemAdmin, "")
	if err != nil {
		return err
	}
	// A local role hides a bootstrap role of its name.
	candidates := make(map[string]*rbacv1.ClusterRole, len(bootstrap)+len(local))
	for _, role := range slices.Concat(bootstrap, local) {
		candidates[role.Name] = role
	}
	room := spareBytes
	for _, role := range local {
		if !aggregated(role) {
			room += multiple * sizeOf(role.Rules)
		}
	}
	var errs []error
	for _, role := range local {
		if aggregated(role) && ctx.Err() == nil {
			// A role that is left empty still grants: the authorizer works it out itself.
			rules := rbac.Aggregate(role, candidates)
			if size := sizeOf(rules); size > min(room, maxRoleBytes) {
				rules = nil
			} else {
				room -= size
			}
			errs = append(errs, a.fill(ctx, cluster, role, rules))
		}
	}
	return errors.Join(errs...)
}

func sizeOf(rules []rbacv1.PolicyRule) int { return (&rbacv1.ClusterRole{Rules: rules}).Size() }

func (a *aggregator) fill(ctx context.Context, cluster logicalcluster.Name, role *rbacv1.ClusterRole, rules []rbacv1.PolicyRule) error {
	if equality.Semantic.DeepEqual(role.Rules, rules) {
		return nil
	}
	_, err := a.roles.Update(ctx, keyspace.Ref{Cluster: cluster, Name: role.Name}, func(stored *rbacv1.ClusterRole) error {
		// A role that has changed since it was read has queued its cluster again.
		if stored.ResourceVersion == role.ResourceVersion {
			stored.Rules = rules
		}
		return nil
	})
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}
