package sharing

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/store"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// condemnedAnnotation marks a kept schema that is about to be collected.
const condemnedAnnotation = "internal.apis.kcp.io/condemned"

func keptAt(contentHash string) keyspace.Ref {
	return keyspace.Ref{Cluster: apis.BoundSchemas, Name: contentHash}
}

// retain sees to it that the shard keeps each of these schemas, and that none is condemned.
func (s *Service) retain(ctx context.Context, provider logicalcluster.Name, resources []apisv1alpha2.BoundAPIResource) error {
	for _, r := range resources {
		ref := keptAt(r.Schema.ContentHash)
		kept, err := s.schemas.Get(ctx, ref.Cluster, ref.Name)
		if err == nil && kept != nil && kept.condemned {
			_, err = s.Stores.Schemas.Update(ctx, ref, func(obj *apis.Schema) error {
				delete(obj.Annotations, condemnedAnnotation)
				return nil
			})
		}
		if (err == nil && kept == nil) || apierrors.IsNotFound(err) {
			err = s.keep(ctx, provider, r.Schema)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) keep(ctx context.Context, provider logicalcluster.Name, want apisv1alpha2.BoundAPIResourceSchema) error {
	source, _, err := readShared(ctx, s, s.Stores.Schemas, keyspace.Ref{Cluster: provider, Name: want.Name})
	if err != nil {
		return err
	}
	if source != nil {
		if hash, err := apis.ContentHash(source); err == nil && hash == want.ContentHash {
			return s.Stores.Schemas.Ensure(ctx, apis.BoundSchemas, &apis.Schema{ObjectMeta: metav1.ObjectMeta{Name: hash}, Spec: source.Spec})
		}
	}
	return fmt.Errorf("keeping the APIResourceSchema %s: %w", want.Name, dynamic.ErrOutdated)
}

// Collect removes a kept schema unless a binding uses it.
//
// It condemns the schema, looks at the bindings again, and removes it only if it
// is unchanged. Whoever writes a binding retains its schemas afterwards. So either
// this sees the binding, or the writer sees the mark and takes it off.
func (s *Service) Collect(ctx context.Context, contentHash string) error {
	if s.Index.uses(contentHash) {
		return nil
	}
	ref := keptAt(contentHash)
	marked, err := s.Stores.Schemas.Update(ctx, ref, func(obj *apis.Schema) error {
		metav1.SetMetaDataAnnotation(&obj.ObjectMeta, condemnedAnnotation, rand.Text())
		return nil
	})
	if apierrors.IsNotFound(err) {
		return nil
	} else if err != nil {
		return err
	}
	// The write was answered only when the index had seen all before it.
	if s.Index.uses(contentHash) {
		return nil
	}
	revision, err := strconv.ParseInt(marked.ResourceVersion, 10, 64)
	if err == nil {
		_, err = s.Backend.Remove(ctx, store.Entry{Key: keyspace.Key{Location: s.Stores.Schemas.Location, Ref: ref}, Revision: revision})
	}
	return err
}
