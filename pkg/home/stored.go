package home

import (
	"context"
	"fmt"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/workspacetype"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// layoutAnnotation is on root's LogicalCluster from the first home on. No client
// can change it there, and every shard has a copy.
const layoutAnnotation = "internal.tenancy.kcp.io/home-layout"

// CheckLayout is for root's shard. It refuses a layout that would not find the
// existing homes, or whose prefix is somebody's workspace.
func (h *Homes) CheckLayout(ctx context.Context) error {
	_, err := h.Clusters.Update(ctx, tree.RefOf(tree.Root), func(root *corev1alpha1.LogicalCluster) error {
		err := h.compare(root)
		if err != nil && len(h.Tree.Select(isBucket)) == 0 {
			delete(root.Annotations, layoutAnnotation)
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return h.checkVacant(ctx)
}

func isBucket(cluster *tree.Cluster) bool {
	return cluster.Type == workspacetype.InRoot(tenancyv1alpha1.HomeBucketWorkspaceTypeName)
}

// CheckLayoutCopy is CheckLayout for the other shards, by their copy of root.
func (h *Homes) CheckLayoutCopy(ctx context.Context) error {
	entry, exists, err := h.Backend.GetShared(ctx, keyspace.Key{Location: h.Clusters.Location, Ref: tree.RefOf(tree.Root)})
	if !exists {
		return err
	}
	root, err := h.Clusters.Decode(ctx, entry.Key, entry.Revision, entry.Value)
	if err != nil {
		return err
	}
	return h.compare(root)
}

func (h *Homes) compare(root *corev1alpha1.LogicalCluster) error {
	if stored, ok := root.Annotations[layoutAnnotation]; ok && stored != h.Layout.String() {
		return fmt.Errorf("the layout of homes cannot change once homes exist: start with %s, under which they were made, or first delete them with their buckets", stored)
	}
	return nil
}

// checkVacant looks for a workspace that was made while its name was not reserved.
func (h *Homes) checkVacant(ctx context.Context) error {
	var reserved []keyspace.Ref
	// Only names that start like the prefix are read, since root may have very many children.
	prefix := h.Workspaces.Location.PrefixIn(tree.Root, "")
	if _, name, ok := strings.Cut(h.Layout.Prefix, ":"); ok {
		prefix += name
	}
	err := h.Backend.ScanKeys(ctx, []string{prefix}, func(entry store.Entry) error {
		if h.Layout.reserves(tree.Root.Path().Join(entry.Name)) {
			reserved = append(reserved, entry.Ref)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, ref := range reserved {
		ws, err := h.Workspaces.Get(ctx, ref)
		if apierrors.IsNotFound(err) {
			continue
		} else if err != nil {
			return err
		}
		if p := h.placeAt(tree.Root.Path().Join(ref.Name)); p.check(ws) != nil {
			return fmt.Errorf("homes need the name of workspace %s, which a user made; choose another --%s, or set --%s=false", p.path, flagPrefix, flagEnable)
		}
	}
	return nil
}

// storeLayout comes before each workspace that homes add to root.
func (h *Homes) storeLayout(ctx context.Context) error {
	_, err := h.Clusters.Update(ctx, tree.RefOf(tree.Root), func(root *corev1alpha1.LogicalCluster) error {
		if err := h.compare(root); err != nil {
			return apierrors.NewInternalError(err)
		}
		metav1.SetMetaDataAnnotation(&root.ObjectMeta, layoutAnnotation, h.Layout.String())
		return nil
	})
	return err
}
