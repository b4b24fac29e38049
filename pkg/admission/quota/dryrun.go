package quota

import (
	"context"

	"k8s.io/apiserver/pkg/admission"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/staging/multicluster"
)

type dryRuns struct {
	*admission.Handler
	limits *Limits
	apis   apiset.Source
}

// DryRuns is the plugin that checks dry runs, which never reach storage.
func (l *Limits) DryRuns(apis apiset.Source) admission.ValidationInterface {
	return dryRuns{Handler: admission.NewHandler(admission.Create), limits: l, apis: apis}
}

func (d dryRuns) Validate(ctx context.Context, a admission.Attributes, _ admission.ObjectInterfaces) error {
	cluster, ok := multicluster.ClusterFrom(ctx)
	if !a.IsDryRun() || a.GetSubresource() != "" || !ok {
		return nil
	}
	resources, err := d.apis.Resources(ctx, cluster)
	for _, resource := range resources {
		if resource.GroupResource == a.GetResource().GroupResource() {
			key := keyspace.Key{Location: resource.Location, Ref: keyspace.Ref{Cluster: cluster, Name: a.GetName()}}
			if resource.Namespaced {
				key.Namespace = a.GetNamespace()
			}
			_, err = d.limits.Meter(ctx, key)
			break
		}
	}
	return err
}
