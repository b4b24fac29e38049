package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apimachinery/pkg/util/wait"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/test/framework"
)

var (
	faultKills = flag.Int("kills", 50, "how often TestFaultKill kills the server")
	faultSeed  = flag.Uint64("kill-seed", 1, "seed of TestFaultKill's load and moments")
)

// faultAbsent is the state of what does not exist.
const faultAbsent = ""

// faultClient is one sequence of writes, and what it may expect of them.
type faultClient struct {
	name   string
	parent *framework.Workspace
	random *rand.Rand
	steps  int
	// allowed has, by name, the last acknowledged state and those of the unanswered writes since.
	allowed map[string][]string
	// live are the names that it believes to exist.
	live []string
}

// write records a write that leads to a state.
func (c *faultClient) write(name, state string, err error) error {
	if c.allowed[name] == nil {
		c.allowed[name] = []string{faultAbsent}
	}
	if err == nil {
		c.allowed[name] = nil
	}
	c.allowed[name] = append(c.allowed[name], state)
	// A name with an unanswered write is left alone, so that the final check sees what became of it.
	if c.live = slices.DeleteFunc(c.live, func(live string) bool { return live == name }); err == nil && state != faultAbsent {
		c.live = append(c.live, name)
	}
	return err
}

// pick returns a new name or, one time in three, a live one.
func (c *faultClient) pick() (name string, exists bool) {
	if c.steps++; len(c.live) > 0 && c.random.IntN(3) == 0 {
		return c.live[c.random.IntN(len(c.live))], true
	}
	return fmt.Sprintf("%s-%d", c.name, c.steps), false
}

func (c *faultClient) changeConfigMap(ctx context.Context) (err error) {
	configMaps := configMapsIn(c.parent, framework.Admin)
	name, exists := c.pick()
	mark := fmt.Sprint(c.steps)
	switch {
	case !exists:
		_, err = configMaps.Create(ctx, markedConfigMap(name, mark), metav1.CreateOptions{})
	case c.random.IntN(2) == 0:
		_, err = configMaps.Update(ctx, markedConfigMap(name, mark), metav1.UpdateOptions{})
	default:
		mark, err = faultAbsent, configMaps.Delete(ctx, name, metav1.DeleteOptions{})
	}
	return c.write(name, mark, err)
}

// changeWorkspace deletes a workspace, or creates one, half of the time with content and a child.
func (c *faultClient) changeWorkspace(ctx context.Context) error {
	workspaces := workspacesIn(c.parent, framework.Admin)
	name, exists := c.pick()
	if exists {
		return c.write(name, faultAbsent, workspaces.Delete(ctx, name, metav1.DeleteOptions{}))
	}
	object := &tenancyv1alpha1.Workspace{ObjectMeta: metav1.ObjectMeta{Name: name}}
	_, err := workspaces.Create(ctx, object, metav1.CreateOptions{})
	if c.write(name, string(corev1alpha1.LogicalClusterPhaseReady), err) != nil || c.random.IntN(2) == 0 {
		return err
	}
	err = wait.PollUntilContextCancel(ctx, 5*time.Millisecond, false, func(ctx context.Context) (bool, error) {
		ws, err := workspaces.Get(ctx, name, metav1.GetOptions{})
		return err == nil && ws.Status.Phase == corev1alpha1.LogicalClusterPhaseReady, err
	})
	inside := c.parent.Server.At(c.parent.Path + ":" + name)
	if err == nil {
		_, err = workspacesIn(inside, framework.Admin).Create(ctx, object, metav1.CreateOptions{})
	}
	if err == nil {
		_, err = configMapsIn(inside, framework.Admin).Create(ctx, markedConfigMap("content", ""), metav1.CreateOptions{})
	}
	return err
}

// faultKillUnderLoad runs the steps in parallel, and kills the server after so many have succeeded.
func faultKillUnderLoad(t *testing.T, server *framework.PrivateServer, after int, steps []func(context.Context) error) {
	ctx, stop := context.WithTimeout(t.Context(), framework.Timeout)
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	succeeded := make(chan struct{}, after)
	for _, step := range steps {
		load.Go(func() {
			for ctx.Err() == nil {
				var refusal apierrors.APIStatus
				if err := step(ctx); errors.As(err, &refusal) {
					t.Errorf("a write was refused: %v", err)
					stop()
				} else if err != nil {
					return
				}
				select {
				case succeeded <- struct{}{}:
				default:
				}
			}
		})
	}
	for range after {
		select {
		case <-succeeded:
		case <-ctx.Done():
			t.Fatal("the load has stalled")
		}
	}
	server.Kill()
}

func TestFaultKill(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--etcd-compaction-interval=100ms"))
	parent, random := server.NewWorkspace(t), rand.New(rand.NewPCG(*faultSeed, 0))
	var (
		writers, builders []*faultClient
		steps             []func(context.Context) error
	)
	for i := range uint64(3) {
		newClient := func(stream uint64) *faultClient {
			return &faultClient{name: fmt.Sprint("c", stream), parent: parent, random: rand.New(rand.NewPCG(*faultSeed, stream)), allowed: map[string][]string{}}
		}
		writer, builder := newClient(1+i), newClient(11+i)
		writers, builders = append(writers, writer), append(builders, builder)
		steps = append(steps, writer.changeConfigMap, builder.changeWorkspace)
	}

	for range *faultKills {
		faultKillUnderLoad(t, server, 10+random.IntN(120), steps)
		if random.IntN(5) == 0 {
			// The moment of this one falls into the recovery.
			framework.NoError(t, server.Process().Spawn(), "start the server")
			time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
			server.Kill()
		}
		server.Start(t)
	}

	clusters, phases := sets.New[string](), map[string]string{}
	framework.Eventually(t, "every workspace is Ready or gone", func() error {
		clear(clusters)
		clear(phases)
		all, err := server.KCP(framework.ShardAdmin).TenancyV1alpha1().Workspaces().List(t.Context(), metav1.ListOptions{})
		if err != nil {
			return err
		}
		for _, ws := range all.Items {
			if ws.Status.Phase != corev1alpha1.LogicalClusterPhaseReady || ws.DeletionTimestamp != nil {
				return fmt.Errorf("%s, deleted at %v, has the status %+v", ws.Name, ws.DeletionTimestamp, ws.Status)
			}
			if clusters.Insert(ws.Spec.Cluster); ws.Annotations[clusterAnnotation] == parent.ID {
				phases[ws.Name] = string(ws.Status.Phase)
			}
		}
		return nil
	})
	faultWantAllowed(t, "ConfigMap", marksIn(t, parent), writers)
	faultWantAllowed(t, "workspace", phases, builders)
	faultWantWhole(t, backupKeys(t, server), clusters)
}

func faultWantAllowed(t *testing.T, kind string, got map[string]string, clients []*faultClient) {
	var names int
	for _, c := range clients {
		names += len(c.allowed)
		for name, allowed := range c.allowed {
			if !slices.Contains(allowed, got[name]) {
				t.Errorf("%s %s is %q, want one of %q", kind, name, got[name], allowed)
			}
		}
	}
	if len(got) == 0 {
		t.Errorf("the load left no %s", kind)
	}
	t.Logf("%d of %d %ss are left", len(got), names, kind)
}

// faultWantWhole checks that each of the clusters has what it starts with, and that no other has anything.
func faultWantWhole(t *testing.T, keys []string, clusters sets.Set[string]) {
	for _, raw := range keys {
		key, ok := keyspace.Parse(raw)
		if id := key.Cluster.String(); ok && id != "root" && !strings.HasPrefix(id, "system:") && !clusters.Has(id) {
			t.Errorf("%s is orphaned", raw)
		}
	}
	stored := sets.New(keys...)
	for id := range clusters {
		for _, key := range []string{"/registry/core.kcp.io/logicalclusters/" + id + "/cluster", "/registry/core/namespaces/" + id + "/default"} {
			if !stored.Has(key) {
				t.Errorf("%s is missing", key)
			}
		}
	}
}
