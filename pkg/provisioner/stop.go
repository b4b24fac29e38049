package provisioner

import (
	"context"
	"fmt"

	"arbor.dev/arbor/pkg/provisioner/release"
	"arbor.dev/arbor/sdk/apis/conditions"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

// stop ends the pod and keeps all else. Its verdict is end, once the pod has gone.
func (p *pass) stop(ctx context.Context, end *verdict) (*verdict, error) {
	if !p.placed() {
		return end, nil
	}
	installed := p.status.Conditions.IsTrue(conditionInstalled)
	if state := p.compute.cache.release(p.entry.UID); p.compute.cache.pod(p.entry) == nil && atRest(state) && state.Exists == installed {
		return end, nil
	}
	// The pod goes first and by itself, so that no fault of the release can keep it running.
	gone, err := p.compute.endPod(ctx, p.entry)
	if err != nil {
		return nil, err
	}
	current, err := p.compute.open(p.entry)
	if err == nil {
		switch state := current.State(); {
		case state.Exists:
			p.status.Conditions.MarkTrue(conditionInstalled)
			if !atRest(state) {
				err = p.rest(ctx, current)
			}
		case installed:
			end = p.uninstalled()
		}
	}
	if !gone {
		return &verdict{phase: envv1alpha1.PhasePending, reason: end.reason, message: "waiting for the pod to end"}, err
	}
	return end, err
}

func atRest(state release.State) bool { return !state.Exists || state.Deployed && !state.Running }

// rest takes the pod out of the release. It needs no template, and asks for no storage that is not there.
func (p *pass) rest(ctx context.Context, current *release.Release) error {
	values, err := current.Values()
	if err != nil {
		return err
	}
	values.Running = false
	if values.Claims, err = p.claimsForStop(ctx, values.Claims); err != nil {
		return err
	}
	return current.Apply(values, "", nil)
}

// stopFor stops an Environment that its owner wants running.
func (p *pass) stopFor(ctx context.Context, cause *verdict) (*verdict, error) {
	if err := p.update(ctx, func(e *envv1alpha1.Environment) { e.Spec.DesiredStatus = envv1alpha1.DesiredStopped }); err != nil {
		return nil, err
	}
	return p.stop(ctx, cause)
}

// causeOfStop remembers why the provisioner stopped the Environment, until its spec changes again.
func (p *pass) causeOfStop() *verdict {
	if ready := p.status.Conditions.Get(envv1alpha1.EnvironmentReady); ready != nil && p.status.ObservedGeneration == p.environment.Generation {
		switch ready.Reason {
		case envv1alpha1.ReasonIdle:
			return p.idle()
		case envv1alpha1.ReasonUninstalled:
			return stopped(ready.Reason, p.uninstalledMessage())
		}
	}
	return stopped(envv1alpha1.ReasonStopped, "")
}

const howToStart = "set spec.desiredStatus to Running to start it again"

func (p *pass) idle() *verdict {
	return stopped(envv1alpha1.ReasonIdle, "it was idle for longer than its timeout; "+howToStart)
}

// uninstalled notes that somebody else has removed the release.
func (p *pass) uninstalled() *verdict {
	p.status.Conditions.MarkFalse(conditionInstalled, envv1alpha1.ReasonUninstalled, conditions.ConditionSeverityWarning, p.uninstalledMessage())
	return stopped(envv1alpha1.ReasonUninstalled, p.uninstalledMessage())
}

func (p *pass) uninstalledMessage() string {
	return fmt.Sprintf("the release %s was uninstalled on the compute cluster; %s", p.entry.CanonicalID, howToStart)
}
