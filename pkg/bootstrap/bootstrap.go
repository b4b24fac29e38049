// Package bootstrap writes the objects that a shard starts with. It runs at each
// start, and leaves what an administrator has changed, but for the rules of roles.
package bootstrap

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/kcp-dev/logicalcluster/v3"
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/yaml"

	manifests "arbor.dev/arbor/config/bootstrap"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/rbac"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// Writer holds the stores of the kinds that the manifests have.
type Writer struct {
	Decoder    runtime.Decoder
	Clusters   *registry.Store[*corev1alpha1.LogicalCluster]
	Namespaces *registry.Store[*corev1.Namespace]
	Types      *registry.Store[*tenancyv1alpha1.WorkspaceType]
	RBAC       *rbac.Stores
}

// Root creates the root cluster, on this shard.
func (w *Writer) Root(ctx context.Context, shard, externalURL string) error {
	root := &corev1alpha1.LogicalCluster{
		ObjectMeta: metav1.ObjectMeta{Name: corev1alpha1.LogicalClusterName, Annotations: map[string]string{
			corev1alpha1.LogicalClusterPathAnnotationKey:    tree.Root.String(),
			corev1alpha1.LogicalClusterShardAnnotationKey:   shard,
			tenancyv1alpha1.LogicalClusterTypeAnnotationKey: workspacetype.InRoot(tenancyv1alpha1.RootWorkspaceTypeName).String(),
		}},
		Status: corev1alpha1.LogicalClusterStatus{Phase: corev1alpha1.LogicalClusterPhaseReady, URL: externalURL + tree.Root.Path().RequestPath()},
	}
	root.Status.Conditions.MarkTrue(tenancyv1alpha1.WorkspaceInitialized)
	return w.Clusters.Ensure(ctx, tree.Root, root)
}

// Apply writes the objects in one directory of config/bootstrap into a cluster.
func (w *Writer) Apply(ctx context.Context, cluster logicalcluster.Name, directory string) error {
	objects, err := w.read(directory)
	if err != nil {
		return fmt.Errorf("reading the bootstrap manifests in %s: %w", directory, err)
	}
	var writes errgroup.Group
	for _, obj := range objects {
		writes.Go(func() error { return w.write(ctx, cluster, obj) })
	}
	if err := writes.Wait(); err != nil {
		return fmt.Errorf("bootstrapping %s: %w", cluster, err)
	}
	return nil
}

func (w *Writer) read(directory string) ([]runtime.Object, error) {
	files, err := fs.ReadDir(manifests.Files, directory)
	if err != nil {
		return nil, err
	}
	var objects []runtime.Object
	for _, file := range files {
		data, err := manifests.Files.ReadFile(directory + "/" + file.Name())
		if err != nil {
			return nil, err
		}
		documents := yaml.NewYAMLReader(bufio.NewReader(bytes.NewReader(data)))
		for {
			document, err := documents.Read()
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return nil, err
			}
			obj, err := runtime.Decode(w.Decoder, document)
			if err != nil {
				return nil, err
			}
			objects = append(objects, obj)
		}
	}
	return objects, nil
}

func (w *Writer) write(ctx context.Context, cluster logicalcluster.Name, obj runtime.Object) error {
	switch obj := obj.(type) {
	case *corev1.Namespace:
		return w.Namespaces.Ensure(ctx, cluster, obj)
	case *tenancyv1alpha1.WorkspaceType:
		return w.Types.Ensure(ctx, cluster, obj)
	case *rbacv1.ClusterRoleBinding:
		return w.RBAC.ClusterRoleBindings.Ensure(ctx, cluster, obj)
	case *rbacv1.ClusterRole:
		return w.writeRole(ctx, cluster, obj)
	default:
		return fmt.Errorf("a %T cannot be bootstrapped", obj)
	}
}

// writeRole keeps a role current, so that it covers the kinds that a new release brings.
func (w *Writer) writeRole(ctx context.Context, cluster logicalcluster.Name, role *rbacv1.ClusterRole) error {
	ref := keyspace.Ref{Cluster: cluster, Name: role.Name}
	_, err := w.RBAC.ClusterRoles.Update(ctx, ref, func(stored *rbacv1.ClusterRole) error {
		if stored.Annotations[rbacv1.AutoUpdateAnnotationKey] == "false" {
			return nil
		}
		if stored.AggregationRule = role.AggregationRule; role.AggregationRule == nil {
			stored.Rules = role.Rules
		}
		for key, value := range role.Labels {
			metav1.SetMetaDataLabel(&stored.ObjectMeta, key, value)
		}
		return nil
	})
	if apierrors.IsNotFound(err) {
		return w.RBAC.ClusterRoles.Ensure(ctx, cluster, role)
	}
	if err != nil && w.RBAC.ClusterRoles.Damaged(ctx, ref) {
		return w.RBAC.ClusterRoles.ReplaceDamaged(ctx, ref, role)
	}
	return err
}
