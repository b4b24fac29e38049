package apiextensions

import (
	"context"
	"errors"
	"strconv"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

var errMoved = errors.New("the CRD has changed since it was read")

// Settle brings the accepted names and the conditions up to date, for all CRDs
// in the group of this one, which need not exist. Any number of calls may run at once.
func (s *Store) Settle(ctx context.Context, ref keyspace.Ref) error {
	for {
		group, err := s.group(ctx, ref)
		if err != nil {
			return err
		}
		foreign, err := s.foreignNames(ctx, ref)
		if err != nil {
			return err
		}
		next, status := nextToSettle(group, foreign...)
		if next == nil {
			return nil
		}
		err = s.Update(ctx, keyspace.Ref{Cluster: ref.Cluster, Name: next.name}, func(crd *CRD) error {
			if crd.ResourceVersion != strconv.FormatInt(next.revision, 10) {
				return errMoved
			}
			crd.Status = status
			return nil
		})
		if errors.Is(err, errMoved) || apierrors.IsNotFound(err) {
			err = s.backend.Feed().Sync(ctx)
		}
		if err != nil {
			return err
		}
	}
}

// group returns records of which each is at least as recent as the write of any other.
func (s *Store) group(ctx context.Context, ref keyspace.Ref) ([]*record, error) {
	name := schema.ParseGroupResource(ref.Name).Group
	for {
		seen := s.backend.Feed().Revision()
		ws, err := s.workspaces.Get(ctx, ref.Cluster, "")
		if err != nil {
			return nil, err
		}
		var group []*record
		latest := seen
		for _, r := range ws.records {
			if r.definition.Group == name {
				group, latest = append(group, r), max(latest, r.revision)
			}
		}
		if latest == seen {
			return group, nil
		}
		// A record was read ahead of the feed, so others may be behind it.
		if err := s.backend.Feed().WaitFor(ctx, latest); err != nil {
			return nil, err
		}
	}
}

// Unfinished visits the CRDs of all clusters that are being deleted, or lack
// something that they ask for.
func (s *Store) Unfinished(ctx context.Context, visit func(keyspace.Ref)) error {
	return s.backend.Scan(ctx, []string{Location.Prefix()}, func(entry store.Entry) error {
		crd, err := s.decode(ctx, entry)
		if undecodable := (*store.UndecodableError)(nil); errors.As(err, &undecodable) {
			klog.FromContext(ctx).Error(err, "Passing over a stored object")
			return nil
		} else if err != nil {
			return err
		}
		claim, err := claimOf(crd)
		if _, lacking := claim.settle(held{}); lacking || crd.DeletionTimestamp != nil {
			visit(entry.Ref)
		}
		return err
	})
}
