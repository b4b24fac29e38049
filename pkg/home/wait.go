package home

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	// A request sits out Arbor's own work, within the minute that it has, but
	// gives anybody else's only a moment.
	ownPatience     = 45 * time.Second
	foreignPatience = 3 * time.Second

	retryAfterSeconds = 1
)

// wait is the patience of one request.
type wait struct{ began time.Time }

func newWait() wait { return wait{began: time.Now()} }

// next returns nil when the Workspace has changed, or a 429 that says what it waits for.
func (w wait) next(ctx context.Context, changed <-chan struct{}, path logicalcluster.Path, ws *tenancyv1alpha1.Workspace) error {
	patience := ownPatience
	if waitsForOthers(ws) {
		patience = foreignPatience
	}
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(patience - time.Since(w.began)):
	}
	message := fmt.Sprintf("workspace %s is %s", path, ws.Status.Phase)
	for _, c := range ws.Status.Conditions {
		if c.Status == corev1.ConditionFalse && c.Message != "" {
			message += "; " + c.Message
		}
	}
	return apierrors.NewTooManyRequests(message, retryAfterSeconds)
}

func waitsForOthers(ws *tenancyv1alpha1.Workspace) bool {
	status := ws.Status
	if slices.ContainsFunc(status.Conditions, func(c conditions.Condition) bool { return c.Severity == conditions.ConditionSeverityError }) {
		return true
	}
	if ws.DeletionTimestamp != nil {
		// The condition is there only once the deletion has met something that holds it up.
		return status.Conditions.Get(tenancyv1alpha1.WorkspaceContentDeleted) != nil
	}
	return status.Phase == corev1alpha1.LogicalClusterPhaseInitializing &&
		slices.ContainsFunc(status.Initializers, func(name corev1alpha1.LogicalClusterInitializer) bool {
			return !strings.HasPrefix(string(name), "system:")
		})
}
