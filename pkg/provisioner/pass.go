package provisioner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/provisioner/ledger"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

// errArbor wraps a failed request to Arbor, of which the status cannot tell.
var errArbor = errors.New("request to Arbor")

// pass is one look at one Environment. Each of its steps can be repeated after a crash.
type pass struct {
	*controller
	shard     *shard
	workspace client.Cluster
	// environment is as stored, and is not changed in place.
	environment *envv1alpha1.Environment
	// status is what the pass will report.
	status envv1alpha1.EnvironmentStatus
	// entry is zero until the Environment is first started.
	entry ledger.Entry
}

func (c *controller) newPass(w watched) *pass {
	return &pass{
		controller:  c,
		shard:       w.shard,
		workspace:   w.shard.client.Cluster(logicalcluster.From(w.environment).Path()),
		environment: w.environment,
		status:      *w.environment.Status.DeepCopy(),
	}
}

// run returns an error if the pass is to be repeated.
func (p *pass) run(ctx context.Context) error {
	v, err := p.converge(ctx)
	if errors.Is(err, errArbor) || ctx.Err() != nil {
		return err
	}
	if err != nil && v == nil {
		v = p.verdictOn(err)
	}
	if errors.Is(err, errUnavailable) {
		// Every Environment is queued when the outage ends.
		err = nil
	}
	if v == nil {
		return err
	}
	if v.phase == envv1alpha1.PhasePending {
		// A watch that was interrupted tells nothing of a pod that came and went meanwhile.
		p.queue.AddAfter(p.environment.UID, slowestRetry)
	}
	return errors.Join(err, p.report(ctx, v))
}

// converge returns no verdict and no error if there is nothing to report.
func (p *pass) converge(ctx context.Context) (*verdict, error) {
	if err := p.compute.available(); err != nil {
		return nil, err
	}
	p.entry, _ = p.compute.ledger.Get(p.environment.UID)
	switch {
	case p.environment.DeletionTimestamp != nil:
		return p.finalize(ctx)
	case p.environment.Spec.DesiredStatus == envv1alpha1.DesiredStopped:
		return p.stop(ctx, p.causeOfStop())
	}
	if ref := p.environment.Spec.TemplateRef; ref == nil || !slices.Contains(p.options.trustedPaths, ref.Path) {
		// A pod from an earlier template must not run on under this one's idle timeout.
		return p.stop(ctx, p.untrusted(ref))
	}
	return p.start(ctx)
}

func (p *pass) untrusted(ref *envv1alpha1.TemplateReference) *verdict {
	has := "has no template"
	if ref != nil {
		has = fmt.Sprintf("uses the template %s in %s", ref.Name, ref.Path)
	}
	return failed(envv1alpha1.ReasonTemplateNotTrusted, fmt.Sprintf("the Environment %s, but the provisioner runs only templates in: %s",
		has, strings.Join(p.options.trustedPaths, ", ")))
}

func (p *pass) finalize(ctx context.Context) (*verdict, error) {
	if p.entry.UID != "" {
		gone, err := p.compute.remove(ctx, p.entry)
		if err != nil {
			return nil, err
		}
		if !gone {
			return pending(reasonDeleting, "waiting for the pod to end"), nil
		}
	}
	return nil, p.setFinalizer(ctx, false)
}

func (p *pass) setFinalizer(ctx context.Context, wanted bool) error {
	i := slices.Index(p.environment.Finalizers, envv1alpha1.ProvisionerFinalizer)
	if (i >= 0) == wanted {
		return nil
	}
	return p.update(ctx, func(e *envv1alpha1.Environment) {
		if wanted {
			e.Finalizers = append(e.Finalizers, envv1alpha1.ProvisionerFinalizer)
		} else {
			e.Finalizers = slices.Delete(e.Finalizers, i, i+1)
		}
	})
}

// update fails if anyone has changed the Environment since the pass began.
func (p *pass) update(ctx context.Context, change func(*envv1alpha1.Environment)) error {
	changed := p.environment.DeepCopy()
	change(changed)
	return p.wrote(p.workspace.Environments(changed.Namespace).Update(ctx, changed, metav1.UpdateOptions{}))
}

func (p *pass) wrote(stored *envv1alpha1.Environment, err error) error {
	if err != nil {
		return fmt.Errorf("%w: %w", errArbor, err)
	}
	if stored.ResourceVersion != p.environment.ResourceVersion {
		p.fleet.overwrote(stored.UID, p.environment.ResourceVersion)
	}
	p.environment = stored
	return nil
}
