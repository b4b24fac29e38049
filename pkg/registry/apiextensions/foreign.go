package apiextensions

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/keyspace"
)

// A NameSource lists names of resources and kinds in a workspace, each as
// <name>.<group>, from state that the feed keeps current.
type NameSource func(ctx context.Context, cluster logicalcluster.Name) ([]string, error)

// YieldTo keeps CRDs from the names of another source of definitions. That must
// list a name before it takes it, and take none that is in Names afterwards. Call
// it before the server starts.
func (s *Store) YieldTo(foreign NameSource) { s.foreign = foreign }

// foreignNames are those in a CRD's group.
func (s *Store) foreignNames(ctx context.Context, ref keyspace.Ref) (inGroup []string, err error) {
	if s.foreign == nil {
		return nil, nil
	}
	all, err := s.foreign(ctx, ref.Cluster)
	for _, qualified := range all {
		if name, group, _ := strings.Cut(qualified, "."); group == schema.ParseGroupResource(ref.Name).Group {
			inGroup = append(inGroup, name)
		}
	}
	return inGroup, err
}

// Names is a NameSource of all that CRDs hold or ask for.
func (s *Store) Names(ctx context.Context, cluster logicalcluster.Name) (all []string, err error) {
	ws, err := s.workspaces.Get(ctx, cluster, "")
	for _, r := range ws.records {
		for _, n := range []names{r.wanted, r.status.AcceptedNames} {
			for _, name := range slices.Concat([]string{n.Plural, n.Singular, n.Kind, n.ListKind}, n.ShortNames) {
				all = append(all, name+"."+r.definition.Group)
			}
		}
	}
	return all, err
}

// SettleWaiting hands the names that the other source has freed to the CRDs that lack them.
func (s *Store) SettleWaiting(ctx context.Context, cluster logicalcluster.Name) error {
	ws, err := s.workspaces.Get(ctx, cluster, "")
	for _, r := range ws.records {
		if !apiextensions.IsCRDConditionTrue(&CRD{Status: r.status}, apiextensions.NamesAccepted) {
			err = errors.Join(err, s.Settle(ctx, keyspace.Ref{Cluster: cluster, Name: r.name}))
		}
	}
	return err
}
