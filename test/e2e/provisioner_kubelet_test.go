//go:build linux

package e2e

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/cache"

	"arbor.dev/arbor/test/framework"
)

// Images that the stand-in treats in a way of their own.
const (
	provImageMissing = "missing:1"
	// provImageReal is left to the test, which runs the agent.
	provImageReal = "real:1"
)

// provKubelet stands in for the scheduler, the kubelet and the controller of default ServiceAccounts.
// It moves pods through their phases and runs nothing.
type provKubelet struct {
	kube kubernetes.Interface
	// held has the UIDs of pods that are slow to end.
	held sync.Map
}

func startProvKubelet(t *testing.T, kube kubernetes.Interface) *provKubelet {
	k := &provKubelet{kube: kube}
	ctx, stop := context.WithCancel(context.Background())
	t.Cleanup(stop)
	// A write that fails is made up for by the next event or resync.
	follow := func(resource string, kind runtime.Object, handle func(any)) {
		_, informer := cache.NewInformerWithOptions(cache.InformerOptions{
			ListerWatcher: cache.NewFilteredListWatchFromClient(kube.CoreV1().RESTClient(), resource, metav1.NamespaceAll, func(*metav1.ListOptions) {}),
			ObjectType:    kind,
			ResyncPeriod:  time.Second,
			Handler:       cache.ResourceEventHandlerFuncs{AddFunc: handle, UpdateFunc: func(_, item any) { handle(item) }},
		})
		go informer.RunWithContext(ctx)
	}
	follow("pods", &corev1.Pod{}, func(item any) { _ = k.advance(ctx, item.(*corev1.Pod).DeepCopy()) })
	furnished := map[string]bool{}
	follow("namespaces", &corev1.Namespace{}, func(item any) {
		if name := item.(*corev1.Namespace).Name; !furnished[name] {
			_, err := kube.CoreV1().ServiceAccounts(name).Create(ctx, &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Name: "default"}}, metav1.CreateOptions{})
			furnished[name] = err == nil
		}
	})
	return k
}

func (k *provKubelet) advance(ctx context.Context, pod *corev1.Pod) error {
	pods, image := k.kube.CoreV1().Pods(pod.Namespace), pod.Spec.Containers[0].Image
	_, held := k.held.Load(pod.UID)
	switch {
	case pod.DeletionTimestamp != nil && !held:
		return pods.Delete(ctx, pod.Name, metav1.DeleteOptions{GracePeriodSeconds: new(int64), Preconditions: metav1.NewUIDPreconditions(string(pod.UID))})
	case len(pod.Status.ContainerStatuses) > 0 || pod.Spec.NodeSelector != nil && len(pod.Status.Conditions) > 0:
		return nil
	case pod.Spec.NodeSelector != nil:
		pod.Status.Conditions = []corev1.PodCondition{{
			Type: corev1.PodScheduled, Status: corev1.ConditionFalse, Reason: corev1.PodReasonUnschedulable, Message: "0/1 nodes are available",
		}}
	case pod.Spec.NodeName == "":
		return pods.Bind(ctx, &corev1.Binding{
			ObjectMeta: metav1.ObjectMeta{Name: pod.Name, UID: pod.UID}, Target: corev1.ObjectReference{Name: "stand-in"},
		}, metav1.CreateOptions{})
	case image == provImageMissing:
		provSetState(pod, corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: "ImagePullBackOff", Message: "cannot pull " + image}})
	case image == provImageReal:
		provSetState(pod, corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: "ContainerCreating"}})
	default:
		provSetReady(pod, time.Now())
	}
	_, err := pods.UpdateStatus(ctx, pod, metav1.UpdateOptions{})
	return err
}

func provSetState(pod *corev1.Pod, state corev1.ContainerState) {
	pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: pod.Spec.Containers[0].Name, State: state}}
}

func provSetReady(pod *corev1.Pod, since time.Time) {
	provSetState(pod, corev1.ContainerState{Running: &corev1.ContainerStateRunning{StartedAt: metav1.NewTime(since)}})
	pod.Status.Phase = corev1.PodRunning
	pod.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue, LastTransitionTime: metav1.NewTime(since)}}
}

// hold keeps a pod from ending until the result is called.
func (k *provKubelet) hold(pod *corev1.Pod) (release func()) {
	k.held.Store(pod.UID, true)
	return func() { k.held.Delete(pod.UID) }
}

func (k *provKubelet) report(t *testing.T, pod *corev1.Pod, change func(*corev1.Pod)) {
	t.Helper()
	pods := k.kube.CoreV1().Pods(pod.Namespace)
	framework.Eventually(t, "the pod's status is written", func() error {
		current, err := pods.Get(t.Context(), pod.Name, metav1.GetOptions{})
		if err != nil {
			return err
		}
		if len(current.Status.ContainerStatuses) == 0 {
			return errors.New("it has not reached the node")
		}
		change(current)
		_, err = pods.UpdateStatus(t.Context(), current, metav1.UpdateOptions{})
		return err
	})
}
