package placement

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/provisioner/naming"
	"arbor.dev/arbor/pkg/provisioner/problem"
)

func claimOf(r Request, wanted Placement) string {
	switch wanted.Strategy {
	case OneForAll:
		return naming.Digest("all", wanted.Wanted)
	case PerEnvironment:
		return naming.Digest("environment", r.EnvironmentUID)
	default:
		return naming.Digest("user", r.Owner.Name, wanted.Wanted)
	}
}

// mayUse decides whether an Environment may be put in a namespace that exists.
func (p *Placer) mayUse(r Request, wanted Placement, namespace *corev1.Namespace) bool {
	claim, claimed := namespace.Labels[claimLabel]
	switch {
	case claim == claimOf(r, wanted):
		return true
	case wanted.Strategy == OneForAll:
		// The admin has named it in the flag, but a user may have come first.
		return !claimed
	case claimed:
		return namespace.Labels[ownerLabel] == naming.Digest(r.Owner.Name)
	default:
		// Labels that were there at the first start and have gone are put back.
		return p.markedFor(r.Owner, namespace) && (wanted.Namespace != "" || p.labelled(namespace))
	}
}

func (p *Placer) labelled(namespace *corev1.Namespace) bool {
	return labels.SelectorFromValidatedSet(p.options.Labels).Matches(labels.Set(namespace.Labels))
}

func (p *Placer) markedFor(owner naming.Owner, namespace *corev1.Namespace) bool {
	identified := false
	for key, value := range p.options.Annotations {
		template := naming.Template(value)
		if got, ok := namespace.Annotations[key]; !ok || got != template.Expand(owner, "") {
			return false
		}
		identified = identified || template.Identifies(owner)
	}
	return identified
}

func (p *Placer) annotations(owner naming.Owner) map[string]string {
	annotations := map[string]string{}
	for key, value := range p.options.Annotations {
		annotations[key] = naming.Template(value).Expand(owner, "")
	}
	return annotations
}

// marks tells an admin how to make a namespace the owner's.
func (p *Placer) marks(owner naming.Owner) string {
	var pairs []string
	annotations := p.annotations(owner)
	for _, key := range slices.Sorted(maps.Keys(annotations)) {
		pairs = append(pairs, fmt.Sprintf("%s=%q", key, annotations[key]))
	}
	return fmt.Sprintf("give it the labels %s and the annotations %s", labels.Set(p.options.Labels), strings.Join(pairs, ","))
}

func (p *Placer) advice(r Request, wanted Placement) string {
	if wanted.Strategy == OneForAll {
		return "leave it without the label " + claimLabel
	}
	return p.marks(r.Owner)
}

// prepare is the last step of each start.
func (p *Placer) prepare(ctx context.Context, r Request, namespace *corev1.Namespace) error {
	if namespace.DeletionTimestamp != nil {
		return problem.Waiting(reasonTerminating, "namespace %s is being deleted", namespace.Name)
	}
	if !p.options.Label || p.labelled(namespace) {
		return nil
	}
	patch, err := json.Marshal(metav1.PartialObjectMetadata{ObjectMeta: metav1.ObjectMeta{Labels: p.options.Labels}})
	if err != nil {
		return err
	}
	_, err = p.namespaces.Patch(ctx, namespace.Name, types.MergePatchType, patch, metav1.PatchOptions{})
	if apierrors.IsForbidden(err) {
		r.Warn(reasonUnlabelled, fmt.Sprintf("namespace %s is used without the labels %s: %v", namespace.Name, labels.Set(p.options.Labels), err))
		return nil
	}
	return err
}
