package provisioner

import (
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/ledger"
	"arbor.dev/arbor/pkg/provisioner/problem"
	"arbor.dev/arbor/pkg/provisioner/release"
)

// ownedResources are those whose objects carry an Environment's UID, besides its pod.
// A Certificate goes before its Secret, or cert-manager would make that again.
var ownedResources = []schema.GroupVersionResource{
	{Group: "cert-manager.io", Version: "v1", Resource: "certificates"},
	corev1.SchemeGroupVersion.WithResource("secrets"),
	corev1.SchemeGroupVersion.WithResource("configmaps"),
	corev1.SchemeGroupVersion.WithResource("services"),
	corev1.SchemeGroupVersion.WithResource("persistentvolumeclaims"),
	networkingv1.SchemeGroupVersion.WithResource("networkpolicies"),
}

func ownedBy(entry ledger.Entry) metav1.ListOptions {
	return metav1.ListOptions{LabelSelector: chart.EnvironmentUIDLabel + "=" + string(entry.UID)}
}

func (c *compute) open(entry ledger.Entry) (*release.Release, error) {
	return c.releases.Open(entry.Placement.Namespace, entry.CanonicalID, string(entry.UID))
}

// livePod returns an Environment's pod, or nil. One of its name that is another's does not count.
func (c *compute) livePod(ctx context.Context, entry ledger.Entry) (*corev1.Pod, error) {
	pod, err := c.kube.CoreV1().Pods(entry.Placement.Namespace).Get(ctx, entry.CanonicalID, metav1.GetOptions{})
	if err != nil || environmentOf(pod) != entry.UID {
		return nil, ignoreNotFound(err)
	}
	return pod, nil
}

func (c *compute) deletePod(ctx context.Context, pod *corev1.Pod) error {
	return ignoreNotFound(c.kube.CoreV1().Pods(pod.Namespace).Delete(ctx, pod.Name, *metav1.NewPreconditionDeleteOptions(string(pod.UID))))
}

// endPod asks an Environment's pod to end. If there was one, the watch tells when it has.
func (c *compute) endPod(ctx context.Context, entry ledger.Entry) (gone bool, err error) {
	pod, err := c.livePod(ctx, entry)
	if pod == nil {
		return err == nil, err
	}
	if pod.DeletionTimestamp != nil {
		return false, nil
	}
	return false, c.deletePod(ctx, pod)
}

// remove deletes all that an Environment has, volumes included. It waits for the pod
// to end first, which would otherwise spend its last seconds without a NetworkPolicy.
func (c *compute) remove(ctx context.Context, entry ledger.Entry) (gone bool, err error) {
	if entry.Placement.Namespace != "" {
		if gone, err := c.endPod(ctx, entry); !gone {
			return false, err
		}
		if err := errors.Join(c.uninstall(entry), c.sweep(ctx, entry)); err != nil {
			return false, err
		}
	}
	if err := c.placer.Release(ctx, string(entry.UID)); err != nil {
		return false, err
	}
	err = c.ledger.Remove(ctx, entry)
	return err == nil, err
}

func (c *compute) uninstall(entry ledger.Entry) error {
	current, err := c.open(entry)
	if p, ok := errors.AsType[*problem.Error](err); ok && p.Reason == release.ReasonNameTaken {
		return nil
	}
	if err != nil {
		return err
	}
	return current.Uninstall()
}

// sweep deletes what Helm keeps or has lost track of: volumes, and the objects of failed revisions.
func (c *compute) sweep(ctx context.Context, entry ledger.Entry) error {
	for _, resource := range ownedResources {
		objects := c.metadata.Resource(resource).Namespace(entry.Placement.Namespace)
		list, err := objects.List(ctx, ownedBy(entry))
		if apierrors.IsNotFound(err) {
			// The cluster has no cert-manager.
			continue
		} else if err != nil {
			return err
		}
		for _, object := range list.Items {
			if err := ignoreNotFound(objects.Delete(ctx, object.Name, metav1.DeleteOptions{})); err != nil {
				return fmt.Errorf("deleting %s %s: %w", resource.Resource, object.Name, err)
			}
		}
	}
	return nil
}

func ignoreNotFound(err error) error {
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}
