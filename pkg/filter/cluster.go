package filter

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/validate/content"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/audit"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/staging/multicluster"
)

// workspaceAuditKey is the audit annotation with the workspace's path.
const workspaceAuditKey = "tenancy.kcp.io/workspace"

// A Resolver finds the cluster that an authenticated request's target stands
// for, or returns nil. Its error goes to the client.
type Resolver func(req *http.Request, target logicalcluster.Path) (*tree.Cluster, error)

// WithCluster puts the addressed cluster into the context. If there is none the
// request goes on without, to be refused like one from a caller without access.
func WithCluster(next http.Handler, resolve Resolver) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		addr, route := address.From(ctx), address.RouteOf(req.URL.Path)
		switch {
		case route == address.Shard:
			ctx = multicluster.WithCluster(ctx, tree.Root)
		case route != address.Workspace || addr.Target.Empty():
		case addr.Service != "":
			// A virtual workspace decides for itself which clusters it reaches.
			audit.AddAuditAnnotation(ctx, workspaceAuditKey, addr.Target.String())
		case addr.Target == logicalcluster.Wildcard:
			audit.AddAuditAnnotation(ctx, workspaceAuditKey, addr.Target.String())
			ctx = multicluster.WithWildcard(ctx)
		default:
			cluster, err := resolveTarget(req, addr.Target, resolve)
			if err != nil {
				Refuse(w, req, err)
				return
			}
			if cluster == nil {
				audit.AddAuditAnnotation(ctx, workspaceAuditKey, addr.Target.String())
				break
			}
			audit.AddAuditAnnotations(ctx, workspaceAuditKey, cluster.Path.String(), logicalcluster.AnnotationKey, cluster.Name.String())
			ctx = multicluster.WithCluster(ctx, cluster.Name)
		}
		next.ServeHTTP(w, req.WithContext(ctx))
	})
}

func resolveTarget(req *http.Request, target logicalcluster.Path, resolve Resolver) (*tree.Cluster, error) {
	if name := logicalcluster.Name(target.String()); tree.IsSystem(name) {
		return &tree.Cluster{Name: name, Path: target}, nil
	}
	return resolve(req, target)
}

// WithAuditedTarget names the workspace in the audit event of a request that
// fails authentication, and so is never resolved.
func WithAuditedTarget(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if target := address.From(req.Context()).Target; !target.Empty() {
			audit.AddAuditAnnotation(req.Context(), workspaceAuditKey, target.String())
		}
		next.ServeHTTP(w, req)
	})
}

// WithRoutes refuses what is not served at an address. It stands before
// authorization, so it tells tenants nothing about any workspace.
func WithRoutes(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if err := checkRoute(req); err != nil {
			Refuse(w, req, err)
			return
		}
		next.ServeHTTP(w, req)
	})
}

func checkRoute(req *http.Request) error {
	ctx := req.Context()
	addr := address.From(ctx)
	switch address.RouteOf(req.URL.Path) {
	case address.Public, address.Shard:
		return nil
	case address.Unknown:
		return NotFound(fmt.Sprintf("nothing is served at %q", addr.Prefix+req.URL.EscapedPath()))
	}
	if addr.Target.Empty() {
		return NotFound("the URL names no workspace; put one before the API's path, as in /clusters/root/api")
	}
	info, _ := request.RequestInfoFrom(ctx)
	// The handlers check an object's name this way, but pass a namespace on to storage, whose refusal is a 500.
	if faults := content.IsPathSegmentName(info.Namespace); len(faults) > 0 {
		return apierrors.NewBadRequest(fmt.Sprintf("the namespace in the URL %s", strings.Join(faults, " and ")))
	}
	resource := schema.GroupResource{Group: info.APIGroup, Resource: info.Resource}
	if addr.Target == logicalcluster.Wildcard && info.IsResourceRequest && info.Verb != "list" && info.Verb != "watch" {
		err := apierrors.NewMethodNotSupported(resource, info.Verb)
		err.ErrStatus.Message = fmt.Sprintf("/clusters/* serves list and watch only; name one workspace to %s %s", info.Verb, resource)
		return err
	}
	if _, resolved := multicluster.ClusterFrom(ctx); resolved || addr.Service != "" || multicluster.IsWildcard(ctx) {
		return nil
	}
	if u, ok := request.UserFrom(ctx); ok && identity.IsAdmin(u, tree.Root) {
		missing := fmt.Errorf("workspace %q does not exist", addr.Target)
		Explain(ctx, missing.Error())
		return apierrors.NewForbidden(resource, info.Name, missing)
	}
	return nil
}
