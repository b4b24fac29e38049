package provisioner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/agent/rpc"
	"arbor.dev/arbor/pkg/provisioner/authority"
	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/ledger"
	"arbor.dev/arbor/pkg/provisioner/release"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

const (
	// Visits have workers of their own, so that agents that never answer hold up no start.
	visitors     = 64
	visitTimeout = 10 * time.Second
)

// visit is what an Environment's agent last said.
type visit struct {
	pod        types.UID
	generation int64
	// asked is when the question went out.
	asked        time.Time
	lastActivity time.Time
	err          error
	credentials  rpc.Credentials
}

// visits holds the latest visit of each Environment that has a pod.
type visits struct {
	mu     sync.Mutex
	latest map[types.UID]visit
}

func (v *visits) get(uid types.UID) visit {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.latest[uid]
}

func (v *visits) change(change func(map[types.UID]visit)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.latest == nil {
		v.latest = map[types.UID]visit{}
	}
	change(v.latest)
}

// visitAll renews the pods' certificates where that is due, and asks their agents for their last activity.
func (c *controller) visitAll(ctx context.Context) {
	if c.compute.available() != nil {
		return
	}
	var group errgroup.Group
	group.SetLimit(visitors)
	visited := map[types.UID]bool{}
	for _, entry := range c.compute.ledger.All() {
		pod := c.compute.cache.pod(entry)
		w, known := c.fleet.get(entry.UID)
		if !known || pod == nil || pod.DeletionTimestamp != nil {
			continue
		}
		visited[entry.UID] = true
		group.Go(func() error {
			c.visit(ctx, entry, w.environment, pod)
			return nil
		})
	}
	_ = group.Wait() // No visit returns an error.
	c.visits.change(func(latest map[types.UID]visit) {
		maps.DeleteFunc(latest, func(uid types.UID, _ visit) bool { return !visited[uid] })
	})
}

func (c *controller) visit(ctx context.Context, entry ledger.Entry, environment *envv1alpha1.Environment, pod *corev1.Pod) {
	ctx, cancel := context.WithTimeout(ctx, visitTimeout)
	defer cancel()
	previous := c.visits.get(entry.UID)
	v := visit{pod: pod.UID, generation: environment.Generation, asked: time.Now(), credentials: previous.credentials}
	if previous.err != nil || previous.pod != pod.UID || authority.RenewalDue(v.credentials.Cert, v.asked) {
		var err error
		if v.credentials, err = c.compute.credentials(ctx, entry); err != nil {
			klog.ErrorS(err, "Cannot read or renew a certificate", "environment", entry.Environment)
			v.err = errors.New("the provisioner cannot read or renew the agent's certificate")
		}
	}
	if podVerdict(pod).phase != envv1alpha1.PhaseRunning {
		v.asked = time.Time{}
	} else if v.err == nil {
		v.lastActivity, v.err = askAgent(ctx, pod, v.credentials, environment.Spec.IdleShutdown)
	}
	c.visits.change(func(latest map[types.UID]visit) { latest[entry.UID] = v })
	if !v.asked.IsZero() {
		c.queue.Add(entry.UID)
	}
}

// credentials returns those in an Environment's Secret, after renewing them if that is due.
func (c *compute) credentials(ctx context.Context, entry ledger.Entry) (rpc.Credentials, error) {
	namespace, name := entry.Placement.Namespace, chart.TLSSecret(entry.CanonicalID)
	secrets := c.kube.CoreV1().Secrets(namespace)
	secret, err := secrets.Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return rpc.Credentials{}, err
	}
	stored := rpc.Credentials{Cert: secret.Data[rpc.CertFile], Key: secret.Data[rpc.KeyFile], CA: secret.Data[rpc.CAFile]}
	if c.authority == nil || !authority.RenewalDue(stored.Cert, time.Now()) {
		return stored, nil
	}
	renewed, err := c.issue(entry)
	if err != nil {
		return stored, err
	}
	secret.Data = release.SecretData(*renewed)
	_, err = secrets.Update(ctx, secret, metav1.UpdateOptions{FieldManager: release.FieldManager})
	return *renewed, err
}

// askAgent dials the address that the kubelet reports. Whatever the spec names, the agent asks from inside the pod.
func askAgent(ctx context.Context, pod *corev1.Pod, credentials rpc.Credentials, idle *envv1alpha1.IdleShutdown) (time.Time, error) {
	var address string
	for _, container := range pod.Spec.Containers {
		if container.Name == chart.MainContainer && len(container.Ports) > 0 && pod.Status.PodIP != "" {
			address = net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(container.Ports[0].ContainerPort)))
		}
	}
	if address == "" {
		return time.Time{}, errors.New("the pod has no address")
	}
	agent, err := rpc.NewClient(address, credentials)
	if err != nil {
		return time.Time{}, err
	}
	defer agent.Close()
	request := &rpc.ActivityRequest{}
	if idle.IsEnabled() && idle.Detection != nil && idle.Detection.HTTPGet != nil {
		get := idle.Detection.HTTPGet
		request.HTTPGet = &rpc.HTTPGet{Port: get.Port, Path: get.Path, Field: cmp.Or(get.Field, "last_activity")}
	}
	activity, err := agent.LastActivity(ctx, request)
	if err != nil {
		return time.Time{}, fmt.Errorf("asking the agent: %s", status.Convert(err).Message())
	}
	return activity.Last, nil
}
