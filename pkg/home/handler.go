package home

import (
	"context"
	"net/http"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/inprocess"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/staging/multicluster"
)

var (
	collectionPath = "/apis/" + tenancyv1alpha1.SchemeGroupVersion.String() + "/workspaces"
	tildePath      = collectionPath + "/" + tenancyv1alpha1.HomeWorkspaceName
)

// WithTilde serves the workspace ~ in root. It takes no right in root, since it
// reaches one object only: the request goes to api, which authorizes nothing, as
// one for the caller's own Workspace in its bucket.
func (h *Homes) WithTilde(next, api http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		var resolve func(context.Context, user.Info) (keyspace.Ref, error)
		switch verbOnTilde(ctx) {
		case "get":
			resolve = h.provide
		case "delete":
			resolve = h.find
		case "list", "watch":
			// No object has this name, so this shows nothing. kubectl delete waits until it may see that.
			api.ServeHTTP(w, req)
			return
		default:
			next.ServeHTTP(w, req)
			return
		}
		var ref keyspace.Ref
		u, _ := request.UserFrom(ctx)
		err := checkPerson(u)
		if err == nil {
			ref, err = resolve(ctx, u)
		}
		if err != nil {
			filter.Refuse(w, req, err)
			return
		}
		api.ServeHTTP(w, redirect(req, ref))
	})
}

// verbOnTilde is empty for a request about anything else.
func verbOnTilde(ctx context.Context) string {
	info, ok := request.RequestInfoFrom(ctx)
	if !ok || info.Name != tenancyv1alpha1.HomeWorkspaceName {
		return ""
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	if cluster != tree.Root || (info.Path != tildePath && info.Path != collectionPath) {
		return ""
	}
	return info.Verb
}

func redirect(req *http.Request, to keyspace.Ref) *http.Request {
	original, _ := request.RequestInfoFrom(req.Context())
	info := *original
	info.Path, info.Name, info.Parts = collectionPath+"/"+to.Name, to.Name, []string{info.Resource, to.Name}
	req = req.Clone(request.WithRequestInfo(multicluster.WithCluster(req.Context(), to.Cluster), &info))
	req.URL.Path, req.URL.RawPath = info.Path, ""
	return req
}

// WithAlias turns user:<name> into the path of that home, and has a home made
// when its owner first addresses it. The handler asUser must serve whole URLs,
// on whichever shard holds root.
func (h *Homes) WithAlias(next, asUser http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		addr := address.From(req.Context())
		if addr.Service != "" {
			next.ServeHTTP(w, req)
			return
		}
		if name, isAlias := strings.CutPrefix(addr.Target.String(), address.HomeAliasPrefix); isAlias {
			addr.Target = h.Layout.PathOf(name)
			req = req.WithContext(address.With(req.Context(), addr))
		}
		if u, ok := h.owner(req, addr.Target); ok {
			if err := h.open(req.Context(), asUser, u, addr.Target); err != nil {
				filter.Explain(req.Context(), err.Error())
				filter.Refuse(w, req, err)
				return
			}
		}
		next.ServeHTTP(w, req)
	})
}

// owner returns the caller, if the target is their home.
func (h *Homes) owner(req *http.Request, target logicalcluster.Path) (user.Info, bool) {
	if !h.mayBeHome(target) || address.RouteOf(req.URL.Path) != address.Workspace || filter.Impersonates(req) {
		return nil, false
	}
	u, ok := request.UserFrom(req.Context())
	return u, ok && checkPerson(u) == nil && h.Layout.PathOf(u.GetName()) == target
}

// open returns nil if the request can go on, to be served or refused like any
// other. A home that is being deleted stays open, for its finalizers' sake.
func (h *Homes) open(ctx context.Context, asUser http.Handler, u user.Info, path logicalcluster.Path) error {
	home, err := h.Locator.Locate(ctx, path)
	if err != nil {
		return err
	}
	if home != nil && home.Phase != corev1alpha1.LogicalClusterPhaseScheduling && home.Phase != corev1alpha1.LogicalClusterPhaseInitializing {
		return nil
	}
	arbor, err := client.New(inprocess.Config(asUser, u))
	if err != nil {
		return err
	}
	err = arbor.Cluster(tree.Root.Path()).RESTClient().Get().AbsPath(tildePath).MaxRetries(0).Do(ctx).Error()
	if apierrors.IsForbidden(err) {
		return nil
	}
	return err
}
