package registry

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

// Damaged reports whether what is stored at ref cannot be decoded.
func (s *Store[T]) Damaged(ctx context.Context, ref keyspace.Ref) bool {
	_, damaged, _ := s.readDamaged(ctx, ref)
	return damaged
}

// ReplaceDamaged puts obj, as it is, in the place of a value that cannot be decoded. It leaves
// any other alone.
func (s *Store[T]) ReplaceDamaged(ctx context.Context, ref keyspace.Ref, obj T) error {
	entry, damaged, err := s.readDamaged(ctx, ref)
	if !damaged {
		return err
	}
	rest.FillObjectMetaSystemFields(obj)
	obj.SetAnnotations(labels.Merge(obj.GetAnnotations(), labels.Set{logicalcluster.AnnotationKey: ref.Cluster.String()}))
	data, err := runtime.Encode(s.server.Storage.Codec, obj)
	if err != nil {
		return err
	}
	return s.backend.Overwrite(ctx, entry, data)
}

func (s *Store[T]) readDamaged(ctx context.Context, ref keyspace.Ref) (store.Entry, bool, error) {
	entry, exists, err := s.backend.Get(ctx, keyspace.Key{Location: s.Location, Ref: ref})
	if !exists {
		return entry, false, err
	}
	if _, err = s.Decode(ctx, entry.Key, entry.Revision, entry.Value); store.IsUndecodable(err) {
		return entry, true, nil
	}
	return entry, false, err
}
