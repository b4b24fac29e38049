package apiexport

import (
	"context"
	"net/http"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/discovery"
	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	"arbor.dev/arbor/pkg/virtual"
)

// definition is that of an identity's resource in the request's consumer or across all, or nil.
func (c *call) definition(ctx context.Context, resource schema.GroupResource, identity string) (*dynamic.Definition, error) {
	if !c.cluster.Empty() {
		return c.Bound(ctx, c.cluster, keyspace.Location{GroupResource: resource, Origin: identity})
	}
	if export, exists := c.Index.ExportOf(identity); exists {
		return c.Exported(ctx, export, resource)
	}
	return nil, nil
}

// definitions is the endpoint's dynamic.Resolver. A request for a resource gets that one alone.
func (c *call) definitions(ctx context.Context) (dynamic.Set, error) {
	var wanted []keyspace.Location
	switch {
	case c.claim != nil:
		wanted = append(wanted, keyspace.Location{GroupResource: c.resource(), Origin: c.claim.IdentityHash})
	case c.info.IsResourceRequest:
		wanted = append(wanted, keyspace.Location{GroupResource: c.resource(), Origin: c.identity()})
	default:
		for _, r := range c.export.Spec.Resources {
			wanted = append(wanted, keyspace.Location{GroupResource: schema.GroupResource{Group: r.Group, Resource: r.Name}, Origin: c.identity()})
		}
		for _, claim := range c.export.Spec.PermissionClaims {
			wanted = append(wanted, keyspace.Location{GroupResource: schema.GroupResource(claim.GroupResource), Origin: claim.IdentityHash})
		}
	}
	var found []*dynamic.Definition
	for _, location := range wanted {
		d, err := c.definition(ctx, location.GroupResource, location.Origin)
		if err != nil {
			return nil, err
		}
		if d != nil {
			found = append(found, d)
		}
	}
	return dynamic.NewSet(found), nil
}

// describe serves discovery, of the export's resources and its claims, and OpenAPI.
func (c *call) describe(w http.ResponseWriter, req *http.Request) error {
	if strings.HasPrefix(req.URL.Path, "/openapi/") {
		c.api.ServeHTTP(w, req)
		return nil
	}
	set, err := c.definitions(req.Context())
	if err != nil {
		return err
	}
	own, _ := apis.Claimable(bindings)
	resources := append(discovery.Resources(set), own)
	for _, claim := range c.export.Spec.PermissionClaims {
		if builtIn, ok := apis.Claimable(claim.GroupResource); ok && claim.GroupResource != bindings {
			resources = append(resources, builtIn)
		}
		verbs := apis.VerbsOf(claim)
		for i, r := range resources {
			if name, _, _ := strings.Cut(r.Name, "/"); r.Group == claim.Group && name == claim.Resource && claim.GroupResource != bindings {
				resources[i].Verbs = slices.DeleteFunc(slices.Clone(r.Verbs), func(verb string) bool { return !slices.Contains(verbs, verb) })
			}
		}
	}
	virtual.Discovery(slices.DeleteFunc(resources, func(r metav1.APIResource) bool { return len(r.Verbs) == 0 })...).ServeHTTP(w, req)
	return nil
}
