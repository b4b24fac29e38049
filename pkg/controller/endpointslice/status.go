package endpointslice

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/virtual/apiexport"
	apisv1alpha1 "arbor.dev/arbor/sdk/apis/apis/v1alpha1"
	"arbor.dev/arbor/sdk/apis/conditions"
)

func (r *reconciler) publish(ctx context.Context, ref keyspace.Ref) error {
	_, err := r.Stores.Slices.Update(ctx, ref, func(slice *apis.Slice) error { return r.fill(ctx, ref, slice) })
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

func (r *reconciler) fill(ctx context.Context, ref keyspace.Ref, slice *apis.Slice) (err error) {
	var (
		status    = &slice.Status
		to        = referenceOf(ref, slice)
		exportRef = keyspace.Ref{Name: to.name}
		export    *apis.Export
	)
	if home := r.Directory.Resolve(to.path); home != nil {
		exportRef.Cluster = home.Name
		if slice.Spec.APIExport.Path != "" {
			// A slice that was stored without the record is tied to the first workspace found.
			metav1.SetMetaDataAnnotation(&slice.ObjectMeta, apis.ExportClusterAnnotation, home.Name.String())
		}
		if export, err = r.Export(ctx, exportRef); err != nil {
			return err
		}
	}
	selector, err := r.selector(ctx, ref, slice.Spec.Partition)
	if err != nil {
		return err
	}

	before := status.APIExportEndpoints
	status.APIExportEndpoints, status.ShardSelector = nil, ""
	refuse := func(t conditions.ConditionType, reason, message string) {
		status.Conditions.MarkFalse(t, reason, conditions.ConditionSeverityError, message)
		status.Conditions.MarkFalse(apisv1alpha1.APIExportEndpointSliceURLsReady, reason, conditions.ConditionSeverityError, message)
	}
	if selector == nil {
		refuse(apisv1alpha1.PartitionValid, apisv1alpha1.PartitionInvalidReferenceReason, fmt.Sprintf("the Partition %q does not exist in this workspace", slice.Spec.Partition))
	} else {
		status.ShardSelector = selector.String()
		status.Conditions.MarkTrue(apisv1alpha1.PartitionValid)
	}
	if export == nil {
		refuse(apisv1alpha1.APIExportValid, apisv1alpha1.APIExportNotFoundReason,
			fmt.Sprintf("the APIExport %s does not exist, or has no identity yet", apis.Qualified(slice.Spec.APIExport.Path, to.name)))
	} else {
		status.Conditions.MarkTrue(apisv1alpha1.APIExportValid)
	}
	if export == nil || selector == nil {
		return nil
	}
	status.Conditions.MarkTrue(apisv1alpha1.APIExportEndpointSliceURLsReady)
	status.APIExportEndpoints, err = r.endpoints(ctx, exportRef, export.Status.IdentityHash, selector, before)
	return err
}

// selector is nil if the partition does not exist.
func (r *reconciler) selector(ctx context.Context, slice keyspace.Ref, name string) (labels.Selector, error) {
	if name == "" {
		return labels.Everything(), nil
	}
	partition, err := r.Partitions.Get(ctx, keyspace.Ref{Cluster: slice.Cluster, Name: name})
	switch {
	case apierrors.IsNotFound(err):
		return nil, nil
	case err != nil:
		return nil, err
	case partition.Spec.Selector == nil:
		return labels.Everything(), nil
	}
	return metav1.LabelSelectorAsSelector(partition.Spec.Selector)
}

// endpoints leaves a shard that is down as it was. It is asked again when it is up.
func (r *reconciler) endpoints(ctx context.Context, export keyspace.Ref, identity string, selector labels.Selector,
	before []apisv1alpha1.APIExportEndpoint) (endpoints []apisv1alpha1.APIExportEndpoint, err error) {
	shards, err := r.Fleet.Shards(ctx)
	if err != nil {
		return nil, err
	}
	for _, s := range shards {
		if !selector.Matches(labels.Set(s.Labels)) {
			continue
		}
		endpoint := apisv1alpha1.APIExportEndpoint{URL: apiexport.URL(cmp.Or(s.Spec.VirtualWorkspaceURL, s.Spec.BaseURL), export)}
		_, bound := r.Index.AnyConsumer(identity)
		if s.Name != r.Fleet.Self {
			if bound, err = isBoundCall.Call(ctx, r.Peers, s.Name, identity); apierrors.IsServiceUnavailable(err) {
				bound = slices.Contains(before, endpoint)
			} else if err != nil {
				return nil, err
			}
		}
		if bound {
			endpoints = append(endpoints, endpoint)
		}
	}
	return endpoints, nil
}
