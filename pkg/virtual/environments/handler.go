// Package environments is the provisioner's view of a shard's Environments. The
// package comment of sdk/apis/environments/v1alpha1 says what it serves, and
// pkg/admission/environment holds each write to that.
package environments

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/kcp-dev/logicalcluster/v3"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/audit"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	apifilters "k8s.io/apiserver/pkg/endpoints/filters"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/authz/rbac"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry/environments"
	"arbor.dev/arbor/pkg/shard/locate"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/pkg/virtual"
	"arbor.dev/arbor/pkg/workspacetype"
	api "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/staging/multicluster"
)

// Service is the view's name in a URL.
const Service = "environments"

var (
	version = api.SchemeGroupVersion.Version
	served  = []metav1.APIResource{
		{Group: api.GroupName, Version: version, Namespaced: true, Name: "environments", SingularName: "environment", Kind: "Environment", Verbs: []string{"get", "list", "watch", "update", "patch"}},
		{Group: api.GroupName, Version: version, Namespaced: true, Name: "environments/status", Kind: "Environment", Verbs: []string{"get", "update", "patch"}},
		{Group: api.GroupName, Version: version, Namespaced: true, Name: "environments/context", Kind: "EnvironmentContext", Verbs: []string{"get"}},
		{Version: "v1", Namespaced: true, Name: "events", SingularName: "event", Kind: "Event", Verbs: []string{"create", "update", "patch"}},
	}
	discovery = virtual.Discovery(served...)
	rules     = func() (rules []rbacv1.PolicyRule) {
		for _, resource := range served {
			rules = append(rules, rbacv1.PolicyRule{APIGroups: []string{resource.Group}, Resources: []string{resource.Name}, Verbs: resource.Verbs})
		}
		return rules
	}()
)

// View serves the provisioner.
type View struct {
	*environments.Stores
	// Shard is this shard's name.
	Shard      string
	Backend    *store.Backend
	Catalog    *environments.Catalog
	Directory  tree.Directory
	Locator    *locate.Locator
	Types      *workspacetype.Catalog
	Authorizer *authz.Authorizer
	Serializer runtime.NegotiatedSerializer
	// SyncCopies catches up with what other shards share.
	SyncCopies func(context.Context)
}

// Handler serves authenticated requests. What it allows goes to next.
func (v *View) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if err := v.serve(w, req, next); err != nil {
			filter.Explain(req.Context(), err.Error())
			filter.Refuse(w, req, err)
		}
	})
}

func (v *View) serve(w http.ResponseWriter, req *http.Request, next http.Handler) error {
	ctx := environments.AsProvisioner(req.Context())
	attributes, err := apifilters.GetAuthorizerAttributes(ctx)
	if err != nil {
		return err
	}
	info, _ := request.RequestInfoFrom(ctx)
	caller, target := attributes.GetUser(), address.From(ctx).Target
	forbid := func(err error) error {
		return apierrors.NewForbidden(schema.GroupResource{Group: info.APIGroup, Resource: info.Resource}, info.Name, err)
	}

	expected := req.Header.Get(api.ShardHeader)
	switch allowed, err := v.mayProvision(ctx, caller); {
	case err != nil:
		return err
	case !allowed:
		return forbid(fmt.Errorf("user %q is no provisioner; that takes the verb %q on environments in root, without impersonation", caller.GetName(), api.ProvisionVerb))
	case expected != "" && expected != v.Shard:
		return apierrors.NewServiceUnavailable(fmt.Sprintf("this is shard %s and not %q; correct that Shard's spec.virtualWorkspaceURL", v.Shard, expected))
	case !info.IsResourceRequest:
		discovery.ServeHTTP(w, req)
		return nil
	case !rbac.Allows(rules, attributes):
		return forbid(errors.New("the provisioner can only read Environments and their context, write their status, finalizer and Events, and stop them"))
	case target == logicalcluster.Wildcard:
		// Only lists and watches come this far under *.
		next.ServeHTTP(w, req.WithContext(multicluster.WithWildcard(ctx)))
		return nil
	}

	cluster := v.Directory.Local.Resolve(target)
	if cluster == nil {
		return v.explainUnknown(ctx, target)
	}
	ctx = multicluster.WithCluster(ctx, cluster.Name)
	audit.AddAuditAnnotation(ctx, logicalcluster.AnnotationKey, cluster.Name.String())
	if info.Subresource == "context" {
		return v.serveContext(w, req.WithContext(ctx), cluster, info)
	}
	// The mandate answers the check that an update makes when it turns out to create.
	next.ServeHTTP(w, req.WithContext(authz.WithMandate(ctx, authz.MandateWithin(caller, cluster.Name, rules))))
	return nil
}

// explainUnknown says "not found", on which the provisioner deletes volumes, only if no Environment is stored there.
func (v *View) explainUnknown(ctx context.Context, target logicalcluster.Path) error {
	if name, isID := target.Name(); isID {
		switch stored, err := v.Backend.Count(ctx, v.Environments.Location.PrefixIn(name, "")); {
		case err != nil:
			return err
		case stored > 0:
			return apierrors.NewServiceUnavailable(fmt.Sprintf("workspace %q has Environments on this shard, but its LogicalCluster cannot be read", target))
		}
	}
	return filter.NotFound(fmt.Sprintf("workspace %q does not exist on this shard", target))
}

func (v *View) mayProvision(ctx context.Context, caller user.Info) (bool, error) {
	if identity.IsImpersonated(caller) {
		return false, nil
	}
	question := authorizer.AttributesRecord{User: caller, Verb: api.ProvisionVerb, ResourceRequest: true, APIGroup: api.GroupName, APIVersion: version, Resource: "environments"}
	if allowed, err := v.Authorizer.Allowed(ctx, tree.Root, question); allowed || err != nil {
		return allowed, err
	}
	// The grant may be newer than this shard's copy of it.
	v.SyncCopies(ctx)
	return v.Authorizer.Allowed(ctx, tree.Root, question)
}
