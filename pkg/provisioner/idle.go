package provisioner

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// maxVisitAge is how old an agent's answer may be for a stop to rest on it.
const maxVisitAge = 30 * time.Second

// observe reports on a pod, and stops the Environment if its agent has just said that it is idle.
func (p *pass) observe(ctx context.Context, pod *corev1.Pod) (*verdict, error) {
	p.status.Conditions.MarkTrue(conditionInstalled)
	state, latest, idle := podVerdict(pod), p.visits.get(p.entry.UID), p.environment.Spec.IdleShutdown
	if !idle.IsEnabled() {
		p.status.Conditions.Remove(conditionActivityKnown)
	}
	if state.phase != envv1alpha1.PhaseRunning || latest.asked.IsZero() || latest.pod != pod.UID || latest.generation != p.environment.Generation {
		return state, nil
	}
	if latest.err != nil {
		// The first message stays: one that names a port would be another write at each probe.
		if known := p.status.Conditions.Get(conditionActivityKnown); idle.IsEnabled() && (known == nil || known.Status != corev1.ConditionFalse) {
			p.status.Conditions.MarkFalse(conditionActivityKnown, "ProbeFailed", conditions.ConditionSeverityWarning,
				plain("it is not stopped for idleness while this lasts: "+latest.err.Error()))
		}
		return state, nil
	}
	last := lastActivity(pod, latest)
	if p.status.LastActivity != nil && p.status.LastActivity.After(last) {
		// A terminal that has been closed leaves no trace for the agent.
		last = p.status.LastActivity.Time
	}
	p.status.LastActivity = new(metav1.NewTime(last).Rfc3339Copy())
	if !idle.IsEnabled() || idle.IdleTimeoutInMinutes == nil {
		return state, nil
	}
	p.status.Conditions.MarkTrue(conditionActivityKnown)
	if latest.asked.Sub(last) > time.Duration(*idle.IdleTimeoutInMinutes)*time.Minute && time.Since(latest.asked) < maxVisitAge {
		return p.stopFor(ctx, p.idle())
	}
	return state, nil
}

// lastActivity is never before the pod became ready, nor after the agent was asked.
func lastActivity(pod *corev1.Pod, latest visit) time.Time {
	last := latest.lastActivity
	for _, condition := range pod.Status.Conditions {
		if condition.Type == corev1.PodReady && condition.LastTransitionTime.After(last) {
			last = condition.LastTransitionTime.Time
		}
	}
	if last.IsZero() || last.After(latest.asked) {
		return latest.asked
	}
	return last
}
