package provisioner

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/provisioner/problem"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// The reasons that the API does not list, besides the compute cluster's own.
const (
	reasonRunning          = "Running"
	reasonRestarting       = "Restarting"
	reasonDeleting         = "Deleting"
	reasonQuotaExceeded    = "QuotaExceeded"
	reasonForbidden        = "Forbidden"
	reasonInvalid          = "Invalid"
	reasonComputeError     = "ComputeError"
	reasonShardUnavailable = "ShardUnavailable"
	reasonReleaseFailed    = "ReleaseFailed"
)

// verdict is an Environment's phase, and the why of its Ready condition.
type verdict struct {
	phase           envv1alpha1.EnvironmentPhase
	reason, message string
}

func pending(reason, message string) *verdict {
	return &verdict{envv1alpha1.PhasePending, reason, message}
}

func failed(reason, message string) *verdict {
	return &verdict{envv1alpha1.PhaseFailed, reason, message}
}

func stopped(reason, message string) *verdict {
	return &verdict{envv1alpha1.PhaseStopped, reason, message}
}

func starting() *verdict {
	return pending(envv1alpha1.ReasonStarting, "waiting for the pod to be ready")
}
func restarting() *verdict { return pending(reasonRestarting, "waiting for the old pod to end") }

// verdictOn explains an error of the compute cluster's. It is nil if that changes nothing.
func (p *pass) verdictOn(err error) *verdict {
	if known, ok := errors.AsType[*problem.Error](err); ok {
		if known.Passing {
			return pending(known.Reason, known.Message)
		}
		return failed(known.Reason, known.Message)
	}
	if _, unreachable := errors.AsType[*url.Error](err); unreachable || errors.Is(err, errUnavailable) {
		return p.unreachable()
	}
	status, ok := errors.AsType[*apierrors.StatusError](err)
	if !ok {
		return failed(reasonReleaseFailed, err.Error())
	}
	switch message := status.Error(); {
	case apierrors.IsForbidden(status) && (strings.Contains(message, "exceeded quota") || strings.Contains(message, "failed quota")):
		return failed(reasonQuotaExceeded, message)
	case apierrors.IsForbidden(status) && strings.Contains(message, "error looking up service account"):
		// A new namespace gets its default ServiceAccount a moment later.
		return starting()
	case apierrors.IsForbidden(status):
		return failed(reasonForbidden, message)
	case apierrors.IsInvalid(status) || apierrors.IsBadRequest(status):
		return failed(reasonInvalid, message)
	default:
		return pending(reasonComputeError, err.Error())
	}
}

// unreachable keeps the last phase that was seen, if it was for this spec. The cluster's
// address and the details go to the log, and not to the tenant.
func (p *pass) unreachable() *verdict {
	v := pending(envv1alpha1.ReasonComputeUnreachable, "the provisioner cannot reach the compute cluster, and keeps trying")
	if p.status.ObservedGeneration == p.environment.Generation && p.environment.DeletionTimestamp == nil {
		v.phase = cmp.Or(p.status.Phase, v.phase)
	}
	if v.phase == envv1alpha1.PhaseStopped {
		return nil
	}
	return v
}

// podVerdict passes on the kubelet's and the scheduler's reasons.
func podVerdict(pod *corev1.Pod) *verdict {
	switch {
	case pod.DeletionTimestamp != nil:
		return restarting()
	case pod.Status.Phase == corev1.PodFailed || pod.Status.Phase == corev1.PodSucceeded:
		return failed(cmp.Or(pod.Status.Reason, "PodEnded"), cmp.Or(pod.Status.Message, "the pod has ended")+"; stop the Environment and start it again")
	}
	for _, container := range slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses) {
		if v := containerVerdict(container); v != nil {
			return v
		}
	}
	for _, condition := range pod.Status.Conditions {
		switch {
		case condition.Type == corev1.PodReady && condition.Status == corev1.ConditionTrue:
			return &verdict{phase: envv1alpha1.PhaseRunning, reason: reasonRunning}
		case condition.Type == corev1.PodScheduled && condition.Status == corev1.ConditionFalse:
			return pending(cmp.Or(condition.Reason, corev1.PodReasonUnschedulable), condition.Message)
		}
	}
	return starting()
}

// containerVerdict is nil for a container that is in no trouble.
func containerVerdict(container corev1.ContainerStatus) *verdict {
	waiting, ended := container.State.Waiting, container.State.Terminated
	exit := func(state *corev1.ContainerStateTerminated) string {
		return strings.TrimSpace(fmt.Sprintf("container %s exited with %d (%s) %s", container.Name, state.ExitCode, state.Reason, state.Message))
	}
	switch {
	case ended != nil && ended.ExitCode != 0:
		return failed(cmp.Or(ended.Reason, "Error"), exit(ended))
	case waiting == nil || slices.Contains([]string{"", "ContainerCreating", "PodInitializing"}, waiting.Reason):
		return nil
	case waiting.Reason == "CrashLoopBackOff" && container.LastTerminationState.Terminated != nil:
		return failed(waiting.Reason, exit(container.LastTerminationState.Terminated))
	default:
		return failed(waiting.Reason, fmt.Sprintf("container %s: %s", container.Name, waiting.Message))
	}
}
