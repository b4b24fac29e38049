package tenant

import (
	"context"
	"net/http"
	"runtime"
	"strconv"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/address"
	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/staging/multicluster"
)

// largestObject is about the most that one stored object takes.
const largestObject = 3 << 20

// wildcardLists is how many lists across workspaces, whose size is unknown, a tenant runs at once.
const wildcardLists = 4

// WithLimits holds requests to their tenant's limits. It belongs after
// authorization: a stranger must not be able to use up a tenant's share.
func (u *Usage) WithLimits(next http.Handler) http.Handler {
	s := newScheduler(runtime.GOMAXPROCS(0))
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		who, hasUser := request.UserFrom(ctx)
		info, hasInfo := request.RequestInfoFrom(ctx)
		if !hasUser || !hasInfo || identity.IsShardAdmin(who) || address.RouteOf(req.URL.Path) != address.Workspace {
			next.ServeHTTP(w, req)
			return
		}
		tenant, limit, wayOut := u.charged(ctx, who), Requests, "send fewer at once"
		if info.Verb == "watch" {
			limit, wayOut = Watches, "close some"
		}
		most := u.policy.limitsOf(tenant)[limit]
		if info.Verb == "delete" {
			// A tenant whose own programs flood it can still clean up.
			most *= 2
		}
		q := s.enter(tenant, limit, most)
		if q == nil {
			filter.Refuse(w, req, apierrors.NewTooManyRequests(u.policy.exceeded(tenant, limit, wayOut).Error(), 1))
			return
		}
		defer s.leave(q, limit)
		if limit == Requests {
			release, err := admit(ctx, s, q, u.listBytes(req, info))
			if err != nil {
				filter.Refuse(w, req, apierrors.NewTimeoutError("the request ended while it waited behind others of tenant "+strconv.Quote(tenant.Name), 1))
				return
			}
			defer release()
			if info.Verb == "list" {
				w, req = withPauses(w, req, s, q)
			}
		} else {
			ctx, returned := context.WithCancel(ctx)
			defer returned()
			watch := &watchShare{scheduler: s, queue: q, spent: &q.own, stored: u.readable(ctx), request: ctx}
			if multicluster.IsWildcard(ctx) {
				watch.spent = &q.across
			}
			req = req.WithContext(store.WithAllowance(ctx, watch))
		}
		next.ServeHTTP(w, req)
	})
}

// charged returns the tenant of the request's workspace. In root, which is open
// to all, and in virtual workspaces, each user is a tenant of their own. But
// anyone can make ServiceAccounts, so those count for where they come from.
func (u *Usage) charged(ctx context.Context, who user.Info) Tenant {
	name, _ := multicluster.ClusterFrom(ctx)
	if cluster := u.tree.Get(name); cluster != nil && address.From(ctx).Service == "" {
		if tenant, ok := u.policy.Of(cluster.Path); ok {
			return tenant
		}
	}
	if origin, ok := identity.Origin(who); ok && origin != tree.Root {
		cluster := u.tree.Get(origin)
		if cluster == nil {
			return Tenant{Name: "ServiceAccounts of " + origin.String()}
		}
		if tenant, ok := u.policy.Of(cluster.Path); ok {
			return tenant
		}
	}
	return Tenant{Name: "user " + identity.GlobalName(who)}
}

// listBytes is the most that a request can read into memory, beyond one object.
func (u *Usage) listBytes(req *http.Request, info *request.RequestInfo) int64 {
	if info.Verb != "list" && info.Verb != "deletecollection" {
		return 0
	}
	query, bytes := req.URL.Query(), u.readable(req.Context())
	// A list that leaves objects out reads ever longer pages until it has filled its limit.
	selects := query.Get("labelSelector") != "" || query.Get("fieldSelector") != "" || query.Get("shardSelector") != "" ||
		address.From(req.Context()).Service != ""
	if limit, err := strconv.ParseInt(query.Get("limit"), 10, 32); err == nil && limit > 0 && !selects {
		return min(bytes, limit*largestObject)
	}
	return bytes
}

// readable is what a read of all that a request addresses takes from a budget.
func (u *Usage) readable(ctx context.Context) int64 {
	if multicluster.IsWildcard(ctx) {
		return listBudget / wildcardLists
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	return min(u.bytesIn(cluster), listBudget)
}

func admit(ctx context.Context, s *scheduler, q *queue, listBytes int64) (release func(), err error) {
	if listBytes == 0 {
		return s.seat(ctx, q)
	}
	if err := q.lists.Acquire(ctx, listBytes); err != nil {
		return nil, err
	}
	vacate, err := s.seat(ctx, q)
	if err != nil {
		q.lists.Release(listBytes)
		return nil, err
	}
	return func() {
		vacate()
		q.lists.Release(listBytes)
	}, nil
}
