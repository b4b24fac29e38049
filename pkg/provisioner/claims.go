package provisioner

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/provisioner/chart"
	"arbor.dev/arbor/sdk/apis/conditions"
)

// existingClaims returns, by name, those of the wanted claims that exist, with the class and size that they have.
func (p *pass) existingClaims(ctx context.Context, wanted []chart.Claim) (map[string]chart.Claim, error) {
	if len(wanted) == 0 {
		return nil, nil
	}
	list, err := p.compute.kube.CoreV1().PersistentVolumeClaims(p.entry.Placement.Namespace).List(ctx, ownedBy(p.entry))
	if err != nil {
		return nil, err
	}
	existing := map[string]chart.Claim{}
	for _, live := range list.Items {
		for _, claim := range wanted {
			if claim.Name == live.Name {
				claim.StorageClassName, claim.Size = live.Spec.StorageClassName, *live.Spec.Resources.Requests.Storage()
				existing[claim.Name] = claim
			}
		}
	}
	return existing, nil
}

// claimsForStop asks for nothing that could be refused.
func (p *pass) claimsForStop(ctx context.Context, wanted []chart.Claim) (claims []chart.Claim, err error) {
	existing, err := p.existingClaims(ctx, wanted)
	for _, claim := range wanted {
		if live, ok := existing[claim.Name]; ok {
			claims = append(claims, live)
		}
	}
	return claims, err
}

// claimsForStart keeps the class of a claim that exists, and grows it if the cluster agrees. A
// refusal must not fail the start: the size cannot be set back, and the data would be out of reach.
func (p *pass) claimsForStart(ctx context.Context, wanted []chart.Claim) (claims []chart.Claim, err error) {
	existing, err := p.existingClaims(ctx, wanted)
	if err != nil {
		return nil, err
	}
	var refusal string
	for _, claim := range wanted {
		live, ok := existing[claim.Name]
		if !ok {
			claims = append(claims, claim)
			continue
		}
		if claim.Size.Cmp(live.Size) > 0 {
			switch err := p.tryResize(ctx, claim); {
			case err == nil:
				live.Size = claim.Size
			case apierrors.IsInvalid(err) || apierrors.IsForbidden(err):
				refusal = fmt.Sprintf("volume %s stays at %s until the next start: %v", claim.Name, &live.Size, err)
			default:
				return nil, err
			}
		}
		claims = append(claims, live)
	}
	if refusal == "" {
		p.status.Conditions.Remove(conditionStorageResized)
	} else if p.status.Conditions.MarkFalse(conditionStorageResized, "ResizeRefused", conditions.ConditionSeverityWarning, plain(refusal)) {
		p.event(ctx, corev1.EventTypeWarning, "ResizeRefused", refusal)
	}
	return claims, nil
}

func (p *pass) tryResize(ctx context.Context, claim chart.Claim) error {
	patch := fmt.Appendf(nil, `{"spec":{"resources":{"requests":{"storage":%q}}}}`, &claim.Size)
	_, err := p.compute.kube.CoreV1().PersistentVolumeClaims(p.entry.Placement.Namespace).
		Patch(ctx, claim.Name, types.MergePatchType, patch, metav1.PatchOptions{DryRun: []string{metav1.DryRunAll}})
	return err
}
