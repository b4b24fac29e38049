package server

import (
	"context"

	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/admission/ownerreference"
	"arbor.dev/arbor/pkg/controller/garbage"
	"arbor.dev/arbor/pkg/registry/apiextensions"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

func (a *assembly) installGarbageCollector(context.Context) error {
	// The collector never touches a Shard, so a deletion must not wait for it.
	a.kcp.Shards.REST.EnableGarbageCollection = false
	a.admission = append(a.admission, ownerreference.New(a.authorizer, a.tenancy.Workspaces.Location.GroupResource))
	a.controllers = append(a.controllers, garbage.New(garbage.Config{
		Backend: a.backend, Tree: a.tree, APIs: &a.apis,
		Definitions: []schema.GroupResource{apiextensions.Location.GroupResource, apisv1alpha2.Resource("apibindings")},
	}))
	return nil
}
