//go:build linux

package e2e

import (
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/pkg/provisioner/naming"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

// provLink is the network between a provisioner and the compute cluster.
type provLink struct {
	server *httptest.Server
	// broken drops every request, and stalled keeps those that write a pod waiting.
	broken, stalled atomic.Bool
	stalls          atomic.Int32
}

func newProvLink(t *testing.T, config *rest.Config) *provLink {
	target, err := url.Parse(config.Host)
	framework.NoError(t, err, "parse the address")
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	proxy.Transport, err = rest.TransportFor(rest.AnonymousClientConfig(config))
	framework.NoError(t, err, "make a transport")
	l := &provLink{}
	l.server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case l.broken.Load():
			panic(http.ErrAbortHandler)
		case l.stalled.Load() && r.Method == http.MethodPatch && strings.Contains(r.URL.Path, "/pods/"):
			l.stalls.Add(1)
			<-r.Context().Done()
		default:
			proxy.ServeHTTP(w, r)
		}
	}))
	l.server.EnableHTTP2, l.server.Config.ErrorLog = true, proxy.ErrorLog
	l.server.StartTLS()
	t.Cleanup(l.server.Close)
	config.Host, config.CAData = l.server.URL, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: l.server.Certificate().Raw})
	return l
}

func (l *provLink) awaitStall(t *testing.T) {
	t.Helper()
	framework.Eventually(t, "the provisioner is about to make the pod", func() error {
		if l.stalls.Swap(0) == 0 {
			return errors.New("it has not asked to")
		}
		return nil
	})
}

func provOnShard(name string) framework.WorkspaceOption {
	return framework.With(func(w *tenancyv1alpha1.Workspace) {
		w.Spec.Location = &tenancyv1alpha1.WorkspaceLocation{Selector: &metav1.LabelSelector{MatchLabels: map[string]string{"name": name}}}
	})
}

// crash kills the provisioner, and spares its successor the wait for the Lease.
func (s *provSite) crash(t *testing.T) {
	s.provisioner.Kill()
	err := s.arbor.Root().Kube(framework.Admin).CoordinationV1().Leases(provNamespace).Delete(t.Context(), "arbor-provisioner", metav1.DeleteOptions{})
	framework.NoError(t, err, "delete the Lease")
}

func provTestOutages(t *testing.T, compute *provCompute) {
	site := newProvSite(t, compute, framework.StartServer(t))
	link := newProvLink(t, site.computeConfig)
	site.restart(t)
	near := func(t *testing.T) provTenant { return site.newTenant(t, provOnShard(framework.RootShard)) }
	steady := near(t).create(t, "steady").running(t)
	steadyObjects := steady.objects(t)

	t.Run("KilledMidway", func(t *testing.T) {
		interrupt := func(e *provEnvironment) {
			t.Helper()
			link.awaitStall(t)
			site.crash(t)
			link.stalled.Store(false)
			e.Status.Namespace, e.Status.CanonicalID = e.tenant.user.Name+"-env", naming.CanonicalID(e.tenant.user.Name, string(e.UID), 0)
		}
		link.stalled.Store(true)
		e := near(t).create(t, "dev")
		interrupt(e)
		framework.WantEqual(t, "revisions at the crash", e.revisions(t), []string{"1 pending-install"})
		site.restart(t)
		framework.WantEqual(t, "revisions after it", e.running(t).revisions(t), []string{"1 deployed"})

		link.stalled.Store(true)
		interrupt(e.edit(t, provWithImage("shell:2")))
		e.edit(t, provWithImage("shell:3"))
		site.restart(t)
		framework.WantEqual(t, "revisions after another spec", e.running(t).revisions(t), []string{"1 superseded", "2 failed", "3 deployed"})
	})

	t.Run("PlaceKeptDuringAnUpgrade", func(t *testing.T) {
		runner := near(t).create(t, "runner").running(t)
		link.stalled.Store(true)
		defer link.server.CloseClientConnections()
		defer link.stalled.Store(false)
		runner.edit(t, provWithImage("shell:2"))
		link.awaitStall(t)
		runner.tenant.create(t, "waiter").await(t, envv1alpha1.PhasePending, "RunningLimit", runner.Status.CanonicalID).delete(t)
	})

	t.Run("Collisions", func(t *testing.T) {
		site.stop(t)
		taken, squatted := near(t).create(t, "dev"), near(t).create(t, "dev")
		firstID := func(e *provEnvironment) string { return naming.CanonicalID(e.tenant.user.Name, string(e.UID), 0) }
		_, err := site.kube.CoreV1().ConfigMaps(provNamespace).Create(t.Context(), &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: firstID(taken)}}, metav1.CreateOptions{})
		framework.NoError(t, err, "take an ID")
		site.preCreate(t, "squatted", squatted.tenant.user)
		site.kubectl.For(t).WriteFile("foreign/Chart.yaml", "{apiVersion: v2, name: foreign, version: 1.0.0}")
		site.helm(t, "install", firstID(squatted), "foreign", "--namespace=squatted")
		site.restart(t)

		if id := taken.running(t).Status.CanonicalID; id == firstID(taken) {
			t.Errorf("the ID %s is given twice", id)
		}
		squatted.await(t, envv1alpha1.PhaseFailed, "ReleaseNameTaken").delete(t)
		framework.EventuallyGone(t, squatted.api.Get, squatted.Name)
		framework.WantEqual(t, "the other's release", squatted.revisions(t), []string{"1 deployed"})
	})

	t.Run("ComputeDown", func(t *testing.T) {
		link.broken.Store(true)
		link.server.CloseClientConnections()
		e := near(t).create(t, "dev").await(t, envv1alpha1.PhasePending, "ComputeUnreachable", "keeps trying")
		e.awaitEvent(t, corev1.EventTypeWarning, "ComputeUnreachable")
		steady.await(t, envv1alpha1.PhaseRunning, "ComputeUnreachable")
		framework.WantEqual(t, "Ready", steady.condition("Ready").Status, corev1.ConditionUnknown)
		link.broken.Store(false)
		e.running(t)
		steady.running(t)
	})

	t.Run("ShardDown", func(t *testing.T) {
		far := site.arbor.StartShard(t, "far")
		kept, lost := site.newTenant(t, provOnShard("far")).create(t, "dev"), site.newTenant(t, provOnShard("far")).create(t, "dev")
		witness := near(t).create(t, "dev").running(t)
		keptObjects, lostObjects := kept.running(t).objects(t), lost.running(t).objects(t)
		site.stop(t)
		lost.vanish(t)
		witness.vanish(t)
		witness.tenant.workspace.Delete(t)
		far.Kill()

		site.restart(t)
		// Its removal shows that the provisioner has been through its ledger.
		witness.awaitNoTrace(t)
		framework.WantEqual(t, "the objects of what the shard has", kept.objects(t), keptObjects)
		framework.WantEqual(t, "the objects of what the shard may have", lost.objects(t), lostObjects)
		far.Start(t)
		lost.awaitNoTrace(t)
		framework.WantEqual(t, "the objects after the shard's return", kept.objects(t), keptObjects)

		moveTo := func(url string) {
			site.arbor.Root().Kubectl(t, framework.Admin).Run("patch", "shard", "far", "--type=merge", "--patch", `{"spec":{"virtualWorkspaceURL":"`+url+`"}}`)
		}
		moveTo(site.arbor.URL())
		provAwaitLog(t, site.provisioner, "this is shard root and not")
		moveTo(far.URL())
		kept.stop(t)
		framework.WantEqual(t, "the volume after another shard had its address",
			kept.objects(t)["persistentvolumeclaims/ID-storage"], keptObjects["persistentvolumeclaims/ID-storage"])
	})

	t.Run("Standby", func(t *testing.T) {
		standby := site.spawn()
		provAwaitLog(t, standby, "Attempting to acquire leader lease")
		e := near(t).create(t, "dev").running(t)
		if log := standby.Log(); strings.Contains(log, "Leading") {
			t.Fatalf("there are two leaders:\n%s", log)
		}
		site.stop(t)
		site.provisioner = standby
		e.stop(t)
	})

	t.Run("ArborDown", func(t *testing.T) {
		site.arbor.Kill()
		provAwaitLog(t, site.provisioner, "No longer leading")
		site.arbor.Start(t)
		near(t).create(t, "dev").running(t)
	})
	framework.WantEqual(t, "the objects of an Environment that sat through it all", steady.objects(t), steadyObjects)
}

// provTestDamage has Environments that Arbor holds but cannot read, as after the loss of an encryption key.
func provTestDamage(t *testing.T, compute *provCompute) {
	etcd := framework.StartEtcd(t)
	site := newProvSite(t, compute, framework.StartServer(t, framework.Flags("--etcd-servers="+etcd.URL)))
	site.restart(t)
	alone, withWorkspace := site.newTenant(t).create(t, "dev").running(t), site.newTenant(t).create(t, "dev").running(t)
	before := []map[string]types.UID{alone.objects(t), withWorkspace.objects(t)}
	site.stop(t)
	site.arbor.Stop(t)
	for _, key := range []string{
		"environments.arbor.dev/environments/" + alone.tenant.workspace.ID + "/default/dev",
		"environments.arbor.dev/environments/" + withWorkspace.tenant.workspace.ID + "/default/dev",
		"core.kcp.io/logicalclusters/" + withWorkspace.tenant.workspace.ID + "/cluster",
	} {
		_, err := etcd.Client.Put(t.Context(), "/registry/"+key, "k8s:enc:aescbc:v1:lost:0123")
		framework.NoError(t, err, "damage %s", key)
	}
	site.arbor.Start(t)
	site.restart(t)
	for i, e := range []*provEnvironment{alone, withWorkspace} {
		provAwaitLog(t, site.provisioner, "for "+e.tenant.workspace.ID+"|default/dev: ")
		framework.WantEqual(t, "the objects of what cannot be read", e.objects(t), before[i])
	}
}
