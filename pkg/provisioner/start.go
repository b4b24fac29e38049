package provisioner

import (
	"context"
	"encoding/json"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/agent/rpc"
	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/pkg/provisioner/ledger"
	"arbor.dev/arbor/pkg/provisioner/naming"
	"arbor.dev/arbor/pkg/provisioner/placement"
	"arbor.dev/arbor/pkg/provisioner/problem"
	"arbor.dev/arbor/pkg/provisioner/release"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/staging/multicluster/informer"
)

// start brings about a pod for the present spec. The template is read only when a
// release has to be made for that spec, which is why editing one restarts nothing.
func (p *pass) start(ctx context.Context) (*verdict, error) {
	if err := p.enrol(ctx); err != nil {
		return nil, err
	}
	spec, err := json.Marshal(p.environment.Spec)
	if err != nil {
		return nil, err
	}
	settled := release.State{Exists: true, Deployed: true, Running: true, SpecHash: naming.Digest(string(spec))}
	if pod := p.compute.cache.pod(p.entry); pod != nil && p.compute.cache.release(p.entry.UID) == settled {
		return p.observe(ctx, pod)
	}

	placedBefore := p.placed()
	if !placedBefore {
		if err := p.place(ctx); err != nil {
			return nil, err
		}
	}
	pod, err := p.compute.livePod(ctx, p.entry)
	if err != nil {
		return nil, err
	}
	// Read after the pod: an uninstall marks the release before it deletes the pod.
	current, err := p.compute.open(p.entry)
	if err != nil {
		return nil, err
	}
	switch state := current.State(); {
	case !state.Exists && p.status.Conditions.IsTrue(conditionInstalled):
		return p.stopFor(ctx, p.uninstalled())
	case pod != nil && pod.DeletionTimestamp != nil:
		return restarting(), nil
	case pod != nil && state == settled:
		return p.observe(ctx, pod)
	case state == settled || pod != nil && state.SpecHash == settled.SpecHash:
		// The pod was deleted, or the revision was cut short after it had made the pod.
		return p.install(current.Resume)
	}
	if placedBefore {
		if err := p.compute.placer.Revisit(ctx, p.placementRequest(ctx), p.entry.Placement); err != nil {
			return nil, err
		}
	}
	return p.roll(ctx, current, pod, settled.SpecHash)
}

// enrol makes sure that nothing can be left behind, before anything is made.
func (p *pass) enrol(ctx context.Context) (err error) {
	if err := p.setFinalizer(ctx, true); err != nil || p.entry.UID != "" {
		return err
	}
	p.entry, err = p.compute.ledger.Add(ctx, ledger.Entry{
		UID:         p.environment.UID,
		Environment: informer.KeyOf(p.environment),
		Shard:       p.shard.uid,
		Owner:       ownerOf(p.environment),
	})
	return err
}

// ownerOf keeps a UID only where the user is the same in all workspaces. Any other is a tenant's to make up.
func ownerOf(environment *envv1alpha1.Environment) naming.Owner {
	owner := environment.Status.Owner
	if owner.GlobalName != owner.Name {
		return naming.Owner{Name: owner.GlobalName}
	}
	return naming.Owner{Name: owner.Name, UID: owner.UID}
}

func (p *pass) placed() bool { return p.entry.Placement.Namespace != "" }

func (p *pass) placementRequest(ctx context.Context) placement.Request {
	return placement.Request{
		Owner:          p.entry.Owner,
		EnvironmentUID: string(p.entry.UID),
		CanonicalID:    p.entry.CanonicalID,
		Target:         p.environment.Spec.TargetNamespace,
		Warn:           func(reason, message string) { p.event(ctx, corev1.EventTypeWarning, reason, message) },
	}
}

func (p *pass) place(ctx context.Context) (err error) {
	entry := p.entry
	if entry.Placement, err = p.compute.placer.Place(ctx, p.placementRequest(ctx)); err != nil {
		return err
	}
	if err := p.compute.ledger.Update(ctx, entry); err != nil {
		return err
	}
	p.entry = entry
	return nil
}

// roll installs or upgrades the release. The pod, if there is one, is replaced only if it would differ.
func (p *pass) roll(ctx context.Context, current *release.Release, pod *corev1.Pod, specHash string) (*verdict, error) {
	if pod == nil {
		done, err := p.takeSlot(ctx, current.State())
		if err != nil {
			return nil, err
		}
		defer done()
	}
	values, err := p.resolve(ctx)
	if err != nil {
		return nil, err
	}
	if pod != nil {
		if pod.Annotations[manifestHashAnnotation] != values.Annotations[manifestHashAnnotation] {
			// Little of a pod can be changed. Its end brings another pass.
			if err := p.compute.deletePod(ctx, pod); err != nil {
				return nil, err
			}
			return restarting(), nil
		}
		values.Labels[jobLabel] = pod.Labels[jobLabel]
	}
	if values.Claims, err = p.claimsForStart(ctx, values.Claims); err != nil {
		return nil, err
	}
	if err := p.compute.furnish(ctx, p.entry.Placement.Namespace); err != nil {
		return nil, err
	}
	return p.install(func(credentials *rpc.Credentials) error { return current.Apply(values, specHash, credentials) })
}

func (p *pass) resolve(ctx context.Context) (*chart.Values, error) {
	e := p.environment
	surroundings, err := p.workspace.EnvironmentContext(ctx, e.Namespace, e.Name)
	switch {
	case apierrors.IsServiceUnavailable(err):
		return nil, problem.Waiting(reasonShardUnavailable, "Arbor cannot tell the Environment's template and organization now: %v", err)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errArbor, err)
	case surroundings.UID != e.UID || surroundings.Generation != e.Generation:
		// Its template may be another than the one that was found trusted.
		return nil, fmt.Errorf("%w: the Environment has changed meanwhile", errArbor)
	case surroundings.Template == nil || surroundings.TemplatePath != e.Spec.TemplateRef.Path:
		return nil, problem.Refused(envv1alpha1.ReasonTemplateNotFound,
			"the template %s in %s does not exist; choose another", e.Spec.TemplateRef.Name, e.Spec.TemplateRef.Path)
	}
	return p.options.values(e, surroundings, p.entry)
}

func (p *pass) install(apply func(*rpc.Credentials) error) (*verdict, error) {
	credentials, err := p.compute.issue(p.entry)
	if err == nil {
		err = apply(credentials)
	}
	if err != nil {
		return nil, err
	}
	p.status.Conditions.MarkTrue(conditionInstalled)
	return starting(), nil
}
