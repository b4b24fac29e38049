// Package locate finds the shard that holds a workspace. It asks all shards at
// once instead of walking down from root, so a workspace can be found while the
// shards of its ancestors are down.
package locate

import (
	"context"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/cache"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	cacheEntries = 4096
	cacheTTL     = time.Minute
)

// knowledge is what one shard knows of a target.
type knowledge struct {
	// Cluster is set by the shard that holds it.
	Cluster *tree.Cluster `json:"cluster,omitempty"`
	// Depth is that of the target's nearest ancestor on the shard, or 0.
	Depth int `json:"depth,omitempty"`
	// Next is the shard of that ancestor's child on the way. If there is no such child, the target does not exist.
	Next string `json:"next,omitempty"`
}

func (k knowledge) final() bool { return k.Cluster != nil || (k.Depth > 0 && k.Next == "") }

var locateCall = peer.Method[logicalcluster.Path, knowledge]{Name: "locate"}

// Locator finds workspaces on any shard.
type Locator struct {
	tree       *tree.Tree
	workspaces *registry.Store[*tenancyv1alpha1.Workspace]
	fleet      *shard.Fleet
	peers      *peer.Set
	remote     *cache.LRUExpireCache
}

// New makes a locator, and has it answer other shards.
func New(local *tree.Tree, workspaces *registry.Store[*tenancyv1alpha1.Workspace], fleet *shard.Fleet, peers *peer.Set) *Locator {
	l := &Locator{tree: local, workspaces: workspaces, fleet: fleet, peers: peers, remote: cache.NewLRUExpireCache(cacheEntries)}
	locateCall.Serve(peers, func(ctx context.Context, _ string, target logicalcluster.Path) (knowledge, error) {
		return l.know(ctx, target)
	})
	return l
}

// Locate returns the cluster at a path or ID, or nil if there is none. If only a
// shard that is down could tell, the error is peer.Unavailable. The record of
// another shard's cluster may be a minute old, and that of a deleted one: it only
// tells where to send a request, which that shard then checks.
func (l *Locator) Locate(ctx context.Context, target logicalcluster.Path) (*tree.Cluster, error) {
	return l.locate(ctx, target, false)
}

// Current is Locate for those who act on the record itself: the cluster's shard has just given it.
func (l *Locator) Current(ctx context.Context, target logicalcluster.Path) (*tree.Cluster, error) {
	return l.locate(ctx, target, true)
}

func (l *Locator) locate(ctx context.Context, target logicalcluster.Path, confirm bool) (*tree.Cluster, error) {
	if cluster := l.tree.Resolve(target); cluster != nil || len(l.peers.All()) == 0 {
		return cluster, nil
	}
	if first, rest, below := strings.Cut(target.String(), ":"); below && first != tree.Root.String() {
		// The path of a deleted cluster may be a successor's by now.
		start, err := l.Current(ctx, logicalcluster.NewPath(first))
		if start == nil {
			return nil, err
		}
		return l.locate(ctx, start.Path.Join(rest), confirm)
	}
	if tree.Depth(target) > tree.MaxDepth {
		return nil, nil
	}
	// While the remembered shard is down, the workspace may have been made anew on another.
	if cached, ok := l.remote.Get(target); ok && l.peers.Status(cached.(*tree.Cluster).Shard).Up {
		if !confirm {
			return cached.(*tree.Cluster), nil
		}
		if k, err := locateCall.Call(ctx, l.peers, cached.(*tree.Cluster).Shard, target); err == nil && k.Cluster != nil {
			return k.Cluster, nil
		}
		l.remote.Remove(target)
	}
	cluster, err := l.ask(ctx, target)
	if cluster != nil && cluster.Phase == corev1alpha1.LogicalClusterPhaseReady && cluster.Shard != l.fleet.Self {
		l.remember(target, cluster)
	}
	return cluster, err
}

// remember copies the target, which may be cut from a request's URL and would keep all of it.
func (l *Locator) remember(target logicalcluster.Path, cluster *tree.Cluster) {
	l.remote.Add(logicalcluster.NewPath(strings.Clone(target.String())), cluster, cacheTTL)
}

// Forget drops what is remembered of a cluster that is no longer where it was.
func (l *Locator) Forget(cluster *tree.Cluster) {
	l.remote.Remove(cluster.Path)
	l.remote.Remove(cluster.Name.Path())
}

func (l *Locator) know(ctx context.Context, target logicalcluster.Path) (knowledge, error) {
	if cluster := l.tree.Resolve(target); cluster != nil {
		return knowledge{Cluster: cluster}, nil
	}
	for path, child := target.Split(); !path.Empty() && child != ""; path, child = path.Split() {
		ancestor := l.tree.Resolve(path)
		if ancestor == nil {
			continue
		}
		ws, err := l.workspaces.Get(ctx, keyspace.Ref{Cluster: ancestor.Name, Name: child})
		if apierrors.IsNotFound(err) {
			return knowledge{Depth: tree.Depth(path)}, nil
		} else if err != nil {
			return knowledge{}, err
		}
		return knowledge{Depth: tree.Depth(path), Next: ws.Annotations[corev1alpha1.LogicalClusterShardAnnotationKey]}, nil
	}
	return knowledge{}, nil
}

func (l *Locator) ask(ctx context.Context, target logicalcluster.Path) (*tree.Cluster, error) {
	deepest, err := l.know(ctx, target)
	if err != nil || deepest.final() {
		return deepest.Cluster, err
	}
	type reply struct {
		knowledge
		shard string
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	peers := l.peers.All()
	replies := make(chan reply, len(peers))
	for _, p := range peers {
		go func() {
			k, err := locateCall.Call(ctx, l.peers, p.Name, target)
			replies <- reply{k, p.Name, err}
		}()
	}

	answered, silent := map[string]bool{l.fleet.Self: true}, ""
	for range peers {
		switch r := <-replies; {
		case r.err != nil:
			silent = r.shard
		case r.final():
			return r.Cluster, nil
		default:
			if answered[r.shard] = true; r.Depth > deepest.Depth {
				deepest = r.knowledge
			}
		}
	}
	if deepest.Depth > 0 && !answered[deepest.Next] {
		return nil, peer.Unavailable(deepest.Next)
	}
	if deepest.Depth == 0 && silent != "" {
		return nil, peer.Unavailable(silent)
	}
	return nil, nil
}
