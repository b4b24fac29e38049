package provisioner

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/provisioner/ledger"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/staging/multicluster/informer"
)

// fleet follows the Shards in root, and watches the Environments of each.
type fleet struct {
	config *rest.Config
	root   *client.Client
	// changed hears of each Environment that comes, changes or goes, and listed of each shard's first list.
	changed func(types.UID)
	listed  func()

	mu           sync.RWMutex
	shards       map[types.UID]*shard
	environments map[types.UID]watched
}

type shard struct {
	uid    types.UID
	url    string
	client *client.Client
	stop   context.CancelFunc
	// listed is closed when the shard has answered its first list.
	listed chan struct{}
}

type watched struct {
	environment *envv1alpha1.Environment
	shard       *shard
	// overwritten lists versions that the provisioner has replaced, and the watch has yet to.
	overwritten []string
}

func newFleet(config *rest.Config, changed func(types.UID), listed func()) (*fleet, error) {
	root, err := client.New(config)
	return &fleet{
		config: config, root: root, changed: changed, listed: listed,
		shards: map[types.UID]*shard{}, environments: map[types.UID]watched{},
	}, err
}

func (f *fleet) run(ctx context.Context) {
	informer.New(f.root.Cluster(rootPath).Shards(), informer.Options[*corev1alpha1.Shard]{
		OnEvent: func(event informer.Event[*corev1alpha1.Shard]) {
			s, url := event.Object, ""
			if event.Type != watch.Deleted && (s.Joined() || s.Name == corev1alpha1.RootShard) {
				url = strings.TrimRight(cmp.Or(s.Spec.VirtualWorkspaceURL, s.Spec.BaseURL), "/") + envv1alpha1.ProvisionerPath
			}
			if err := f.follow(ctx, s.UID, s.Name, url); err != nil {
				klog.ErrorS(err, "Cannot watch a shard", "shard", s.Name)
			}
		},
	}).Run(ctx)
}

// follow watches a shard at url from now on or, without one, no longer.
func (f *fleet) follow(ctx context.Context, uid types.UID, name, url string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if old := f.shards[uid]; old != nil {
		if old.url == url {
			return nil
		}
		old.stop()
		delete(f.shards, uid)
		maps.DeleteFunc(f.environments, func(_ types.UID, w watched) bool { return w.shard == old })
	}
	if url == "" {
		return nil
	}
	config := rest.CopyConfig(f.config)
	config.Host = url
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return &shardTransport{name: name, next: next} })
	view, err := client.New(config)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(klog.NewContext(ctx, klog.Background().WithValues("url", url)))
	s := &shard{uid: uid, url: url, client: view, stop: stop, listed: make(chan struct{})}
	f.shards[uid] = s
	environments := informer.New(s.all(), informer.Options[*envv1alpha1.Environment]{
		OnEvent: func(event informer.Event[*envv1alpha1.Environment]) {
			f.note(s, event)
			f.changed(event.Object.UID)
		},
	})
	go environments.Run(ctx)
	go func() {
		if environments.WaitForSync(ctx) == nil {
			close(s.listed)
			f.listed()
		}
	}()
	return nil
}

func (s *shard) all() client.ResourceWithStatus[*envv1alpha1.Environment, *envv1alpha1.EnvironmentList] {
	return s.client.Cluster(logicalcluster.Wildcard).Environments(metav1.NamespaceAll)
}

func (f *fleet) note(s *shard, event informer.Event[*envv1alpha1.Environment]) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.shards[s.uid] != s {
		return
	}
	uid := event.Object.UID
	if event.Type == watch.Deleted {
		delete(f.environments, uid)
	} else {
		w := watched{environment: event.Object, shard: s, overwritten: f.environments[uid].overwritten}
		if !w.outdated() {
			w.overwritten = nil
		}
		f.environments[uid] = w
	}
}

func (w watched) outdated() bool {
	return slices.Contains(w.overwritten, w.environment.ResourceVersion)
}

// overwrote notes that a version is not worth another pass.
func (f *fleet) overwrote(uid types.UID, resourceVersion string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if w, ok := f.environments[uid]; ok {
		w.overwritten = append(slices.Clip(w.overwritten), resourceVersion)
		f.environments[uid] = w
	}
}

func (f *fleet) get(uid types.UID) (watched, bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	w, ok := f.environments[uid]
	return w, ok
}

// workspaceOf is empty for an Environment that is not known.
func (f *fleet) workspaceOf(uid types.UID) logicalcluster.Name {
	if w, known := f.get(uid); known {
		return logicalcluster.From(w.environment)
	}
	return ""
}

func (f *fleet) uids() []types.UID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return slices.Collect(maps.Keys(f.environments))
}

// confirmGone is true only if the very shard that held an Environment answers now, in
// full, that it does not. What the watch lacks proves nothing, nor does any error.
func (f *fleet) confirmGone(ctx context.Context, entry ledger.Entry) (bool, error) {
	f.mu.RLock()
	s := f.shards[entry.Shard]
	f.mu.RUnlock()
	if s == nil {
		return false, nil
	}
	select {
	case <-s.listed:
	default:
		return false, nil
	}
	// A list across workspaces leaves out what cannot be decoded, and a read of the one object does not.
	key := entry.Environment
	if _, err := s.client.Cluster(key.Cluster.Path()).Environments(key.Namespace).Get(ctx, key.Name, metav1.GetOptions{}); err != nil && !apierrors.IsNotFound(err) {
		return false, fmt.Errorf("asking %s for %s: %w", s.url, key, err)
	}
	// That 404 may have been a proxy's, so the list is needed too.
	options := metav1.ListOptions{FieldSelector: fields.OneTermEqualSelector("metadata.name", key.Name).String()}
	for {
		list, err := s.all().List(ctx, options)
		if err != nil {
			return false, fmt.Errorf("asking %s for %s: %w", s.url, key, err)
		}
		if slices.ContainsFunc(list.Items, func(e envv1alpha1.Environment) bool { return e.UID == entry.UID }) {
			return false, nil
		}
		if options.Continue = list.Continue; list.Continue == "" {
			return true, nil
		}
	}
}
