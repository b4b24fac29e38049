package e2e

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apimachinery/pkg/watch"

	"arbor.dev/arbor/test/framework"
)

// This file has the shorthands of the tests of shards and replicas.

func startThreeShards(t *testing.T) (root, eu, us *framework.PrivateServer) {
	t.Helper()
	shards := framework.StartShards(t, []string{"eu", "us"})
	return shards[0], shards[1], shards[2]
}

func shardCommand(t *testing.T, root *framework.PrivateServer, args ...string) framework.Result {
	t.Helper()
	return framework.Run(t, "arbor", append([]string{"shard", "--kubeconfig=" + root.Process().AdminKubeconfig()}, args...)...)
}

func mustShardCommand(t *testing.T, root *framework.PrivateServer, args ...string) string {
	t.Helper()
	result := shardCommand(t, root, args...)
	if result.ExitCode != 0 {
		t.Fatal(result)
	}
	return result.Stdout
}

// wantShardRefusal checks that a command failed, and printed one line with every fragment.
func wantShardRefusal(t *testing.T, result framework.Result, fragments ...string) {
	t.Helper()
	if result.ExitCode != 1 || strings.Count(result.Stderr, "\n") != 1 {
		t.Fatalf("want status 1 and one line, but %s", result)
	}
	framework.WantContains(t, result.Stderr, fragments...)
}

// wantShardStartRefused runs a server in the foreground, with flags for this run only.
func wantShardStartRefused(t *testing.T, server *framework.PrivateServer, flags []string, fragments ...string) {
	t.Helper()
	wantShardRefusal(t, framework.Run(t, "arbor", append(append([]string{}, server.Process().Args...), flags...)...), fragments...)
}

func shardObject(t *testing.T, server *framework.PrivateServer, name string) *corev1alpha1.Shard {
	t.Helper()
	shard, err := server.Root().KCP(framework.Admin).CoreV1alpha1().Shards().Get(t.Context(), name, metav1.GetOptions{})
	framework.NoError(t, err, "get shard %s", name)
	return shard
}

// waitForShardRow waits until `kubectl get shards` shows a status and a count.
func waitForShardRow(t *testing.T, root *framework.PrivateServer, name, want string) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("shard %s is listed as %s", name, want), func() error {
		var table metav1.Table
		root.Root().Do(t, framework.Admin, framework.Request{
			Path: "/apis/core.kcp.io/v1alpha1/shards/" + name, Header: http.Header{"Accept": {"application/json;as=Table;v=v1;g=meta.k8s.io"}},
		}).WantCode(t, http.StatusOK).Decode(t, &table)
		if got := fmt.Sprintf("%v %v", table.Rows[0].Cells[1], table.Rows[0].Cells[2]); got != want {
			return fmt.Errorf("it is %s", got)
		}
		return nil
	})
}

func waitForShardAnswer(t *testing.T, ws *framework.Workspace, code int) (answer framework.Response) {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("%s answers %d through %s", ws.Path, code, ws.Server.Name()), func() error {
		if answer = ws.Do(t, framework.Admin, framework.Request{Path: configMapsPath}); answer.Code != code {
			return fmt.Errorf("it answers %d: %.300s", answer.Code, answer.Body)
		}
		return nil
	})
	return answer
}

// pendingChild creates a child that cannot become Ready yet.
func pendingChild(t *testing.T, parent *framework.Workspace, name string, options ...framework.WorkspaceOption) *framework.Workspace {
	t.Helper()
	_, err := parent.CreateChild(t, name, options...)
	framework.NoError(t, err, "create %s", name)
	return &framework.Workspace{Server: parent.Server, Path: parent.Path + ":" + name, Name: name, Parent: parent}
}

// faultLoad writes to one workspace, and watches it, through several servers while faults strike.
type faultLoad struct {
	routes  []*framework.Workspace
	ctx     context.Context
	running sync.WaitGroup

	mu           sync.Mutex
	acknowledged sets.Set[string]
	// written counts the acknowledged writes, and watched holds the names seen, for each route.
	written []int
	watched []sets.Set[string]
}

func startFaultLoad(t *testing.T, routes ...*framework.Workspace) (load *faultLoad, finish func()) {
	ctx, stopWriting := context.WithCancel(t.Context())
	l := &faultLoad{routes: routes, ctx: t.Context(), acknowledged: sets.New[string](), written: make([]int, len(routes)), watched: make([]sets.Set[string], len(routes))}
	var writers sync.WaitGroup
	for route := range routes {
		l.watched[route] = sets.New[string]()
		l.running.Go(func() { l.watch(t, route) })
		writers.Go(func() { l.write(ctx, route) })
	}
	t.Cleanup(l.running.Wait)
	t.Cleanup(writers.Wait)
	return l, func() {
		t.Helper()
		stopWriting()
		writers.Wait()
		l.verify(t)
	}
}

const faultPace = 20 * time.Millisecond

func (l *faultLoad) write(ctx context.Context, route int) {
	client := l.routes[route].Kube(framework.Admin).CoreV1().RESTClient()
	for n, pace := 0, time.Tick(faultPace); ctx.Err() == nil; n++ {
		name := fmt.Sprintf("w%d-%d", route, n)
		err := client.Post().Namespace("default").Resource("configmaps").Body(markedConfigMap(name, name)).MaxRetries(0).Timeout(3 * time.Second).Do(ctx).Error()
		if err == nil {
			l.mu.Lock()
			l.acknowledged.Insert(name)
			l.written[route]++
			l.mu.Unlock()
		}
		<-pace
	}
}

// watch resumes from the last version seen, and lists again only after a 410.
func (l *faultLoad) watch(t *testing.T, route int) {
	client, options := configMapsIn(l.routes[route], framework.Admin), markedOnly
	see := func(name string) (isNew bool) {
		l.mu.Lock()
		defer l.mu.Unlock()
		isNew = !l.watched[route].Has(name)
		l.watched[route].Insert(name)
		return isNew
	}
	for pace := time.Tick(faultPace); l.ctx.Err() == nil; <-pace {
		if options.ResourceVersion == "" {
			list, err := client.List(l.ctx, options)
			if err != nil {
				continue
			}
			for _, item := range list.Items {
				see(item.Name)
			}
			options.ResourceVersion = list.ResourceVersion
		}
		events, err := client.Watch(l.ctx, options)
		if err == nil {
			for event := range events.ResultChan() {
				if object, ok := event.Object.(*corev1.ConfigMap); !ok {
					err = apierrors.FromObject(event.Object)
				} else if options.ResourceVersion = object.ResourceVersion; event.Type != watch.Added || !see(object.Name) {
					t.Errorf("the watch on route %d repeats %s as %s", route, object.Name, event.Type)
				}
			}
		}
		if apierrors.IsResourceExpired(err) || apierrors.IsGone(err) {
			options.ResourceVersion = ""
		}
	}
}

// flows waits until each of these routes has had more writes acknowledged.
func (l *faultLoad) flows(t *testing.T, routes ...int) {
	t.Helper()
	l.mu.Lock()
	before := append([]int{}, l.written...)
	l.mu.Unlock()
	framework.Eventually(t, "writes go through", func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, route := range routes {
			if more := l.written[route] - before[route]; more < 15 {
				return fmt.Errorf("route %d has had %d", route, more)
			}
		}
		return nil
	})
}

func (l *faultLoad) verify(t *testing.T) {
	t.Helper()
	stored := sets.KeySet(marksIn(t, l.routes[0]))
	framework.WantEqual(t, "acknowledged writes that are lost", sets.List(l.acknowledged.Difference(stored)), nil)
	framework.Eventually(t, "every watch has seen every write", func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		for route, watched := range l.watched {
			if missed := stored.Difference(watched); missed.Len() > 0 {
				return fmt.Errorf("route %d misses %q", route, sets.List(missed))
			}
		}
		return nil
	})
}
