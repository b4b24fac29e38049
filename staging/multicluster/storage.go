package multicluster

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/storage"
)

// ErrNoCluster is the answer to a call whose context names no single cluster.
var ErrNoCluster = errors.New("the request names no logical cluster")

// Scope wraps one resource's storage so that <resourcePrefix>/<rest> is kept at
// <resourcePrefix>/<cluster>/<rest>, with the cluster taken from each call's
// context. A call without a cluster fails. Every object that is written carries
// its cluster in the annotation kcp.io/cluster.
//
// The inner storage must not cache by namespace and name, as the watch cache does.
func Scope(inner storage.Interface, resourcePrefix string) storage.Interface {
	return &scoped{inner: inner, prefix: strings.TrimSuffix(resourcePrefix, "/")}
}

// scoped does not embed its inner storage: a method that upstream adds must
// fail the build, not pass through without a cluster.
type scoped struct {
	inner  storage.Interface
	prefix string
}

// Stamp records the cluster on an object, replacing what the annotation held.
// Storage does so by itself; a dry run, which never reaches it, needs this.
func Stamp(obj metav1.Object, cluster logicalcluster.Name) {
	annotations := obj.GetAnnotations()
	if annotations[logicalcluster.AnnotationKey] == cluster.String() {
		return
	}
	if annotations == nil {
		annotations = make(map[string]string, 1)
	}
	annotations[logicalcluster.AnnotationKey] = cluster.String()
	obj.SetAnnotations(annotations)
}

func stamp(obj runtime.Object, cluster logicalcluster.Name) error {
	accessor, err := meta.Accessor(obj)
	if err != nil {
		return err
	}
	Stamp(accessor, cluster)
	return nil
}

func (s *scoped) key(ctx context.Context, key string) (string, logicalcluster.Name, error) {
	cluster, ok := ClusterFrom(ctx)
	if !ok {
		return "", "", ErrNoCluster
	}
	if strings.Contains(cluster.String(), "/") {
		return "", "", fmt.Errorf("%q is not the name of a logical cluster", cluster)
	}
	rest, ok := strings.CutPrefix(key, s.prefix)
	if !ok || (rest != "" && rest[0] != '/') {
		return "", "", fmt.Errorf("key %q is outside %q", key, s.prefix)
	}
	return s.prefix + "/" + cluster.String() + rest, cluster, nil
}

// span is key for lists and watches. Under a wildcard a namespace or a name is
// not part of one key range, so the predicate has to select it.
func (s *scoped) span(ctx context.Context, key string, opts storage.ListOptions) (string, storage.ListOptions, error) {
	if !IsWildcard(ctx) {
		key, _, err := s.key(ctx, key)
		return key, opts, err
	}
	opts.Recursive = true
	if namespace := request.NamespaceValue(ctx); namespace != "" {
		selector := fields.OneTermEqualSelector("metadata.namespace", namespace)
		if opts.Predicate.Field != nil {
			selector = fields.AndSelectors(opts.Predicate.Field, selector)
		}
		opts.Predicate.Field = selector
	}
	return s.prefix, opts, nil
}

func (s *scoped) Create(ctx context.Context, key string, obj, out runtime.Object, ttl uint64) error {
	key, cluster, err := s.key(ctx, key)
	if err != nil {
		return err
	}
	if err := stamp(obj, cluster); err != nil {
		return err
	}
	return s.inner.Create(ctx, key, obj, out, ttl)
}

func (s *scoped) GuaranteedUpdate(ctx context.Context, key string, out runtime.Object, ignoreNotFound bool,
	preconditions *storage.Preconditions, update storage.UpdateFunc, cached runtime.Object) error {
	key, cluster, err := s.key(ctx, key)
	if err != nil {
		return err
	}
	stamped := func(old runtime.Object, res storage.ResponseMeta) (runtime.Object, *uint64, error) {
		obj, ttl, err := update(old, res)
		if err != nil {
			return nil, nil, err
		}
		return obj, ttl, stamp(obj, cluster)
	}
	return s.inner.GuaranteedUpdate(ctx, key, out, ignoreNotFound, preconditions, stamped, cached)
}

func (s *scoped) Delete(ctx context.Context, key string, out runtime.Object, preconditions *storage.Preconditions,
	validate storage.ValidateObjectFunc, cached runtime.Object, opts storage.DeleteOptions) error {
	key, _, err := s.key(ctx, key)
	if err != nil {
		return err
	}
	return s.inner.Delete(ctx, key, out, preconditions, validate, cached, opts)
}

func (s *scoped) Get(ctx context.Context, key string, opts storage.GetOptions, out runtime.Object) error {
	key, _, err := s.key(ctx, key)
	if err != nil {
		return err
	}
	return s.inner.Get(ctx, key, opts, out)
}

// GetList needs no care for continue tokens: one holds a position relative to
// the key that is listed, so another cluster's token stays inside this cluster.
func (s *scoped) GetList(ctx context.Context, key string, opts storage.ListOptions, list runtime.Object) error {
	key, opts, err := s.span(ctx, key, opts)
	if err != nil {
		return err
	}
	return s.inner.GetList(ctx, key, opts, list)
}

func (s *scoped) Watch(ctx context.Context, key string, opts storage.ListOptions) (watch.Interface, error) {
	key, opts, err := s.span(ctx, key, opts)
	if err != nil {
		return nil, err
	}
	// A watch cache would make bookmarks; without one they are progress notifications.
	opts.ProgressNotify = opts.Predicate.AllowWatchBookmarks
	return s.inner.Watch(ctx, key, opts)
}

func (s *scoped) Versioner() storage.Versioner { return s.inner.Versioner() }
func (s *scoped) ReadinessCheck() error        { return s.inner.ReadinessCheck() }
func (s *scoped) CompactRevision() int64       { return s.inner.CompactRevision() }

// Stats counts across all clusters.
func (s *scoped) Stats(ctx context.Context) (storage.Stats, error) { return s.inner.Stats(ctx) }

func (s *scoped) RequestWatchProgress(ctx context.Context) error {
	return s.inner.RequestWatchProgress(ctx) //nolint:staticcheck // Deprecated, but still in the interface.
}

func (s *scoped) GetCurrentResourceVersion(ctx context.Context) (uint64, error) {
	return s.inner.GetCurrentResourceVersion(ctx)
}

func (s *scoped) EnableResourceSizeEstimation(keys storage.KeysFunc) error {
	return s.inner.EnableResourceSizeEstimation(keys)
}
