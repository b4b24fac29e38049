// Package multicluster lets a program built on k8s.io/apiserver hold many
// logical clusters in one store. A request's cluster travels in its context,
// and [Scope] turns that into a key prefix.
package multicluster

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
)

type scopeKey struct{}

// scope is one context value, so that the innermost of WithCluster and
// WithWildcard always wins.
type scope struct {
	cluster  logicalcluster.Name
	wildcard bool
}

// WithCluster confines ctx to one logical cluster.
func WithCluster(ctx context.Context, cluster logicalcluster.Name) context.Context {
	return context.WithValue(ctx, scopeKey{}, scope{cluster: cluster})
}

// WithWildcard lets ctx list and watch across all logical clusters, and do
// nothing else.
func WithWildcard(ctx context.Context) context.Context {
	return context.WithValue(ctx, scopeKey{}, scope{wildcard: true})
}

// ClusterFrom returns the one cluster that ctx is confined to. It reports false
// for a wildcard and for a context without a cluster.
func ClusterFrom(ctx context.Context) (logicalcluster.Name, bool) {
	s, _ := ctx.Value(scopeKey{}).(scope)
	return s.cluster, !s.cluster.Empty()
}

// IsWildcard reports whether ctx spans all logical clusters.
func IsWildcard(ctx context.Context) bool {
	s, _ := ctx.Value(scopeKey{}).(scope)
	return s.wildcard
}
