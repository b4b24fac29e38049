package webhook

import (
	"cmp"
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/validating"

	"arbor.dev/arbor/pkg/admission/hook"
)

// maxConcurrentCalls bounds the goroutines and connections of one request.
const maxConcurrentCalls = 16

// Validate calls the validating webhooks side by side. Of several refusals the
// client gets the first in the set's order.
func (d *Dispatcher) Validate(ctx context.Context, set *hook.Set, r *hook.Request) error {
	var calls []*call
	converted := versions{}
	for i := range set.ValidatingWebhooks {
		c, err := d.match(ctx, &set.ValidatingWebhooks[i], validatingStep, r, converted)
		if err != nil {
			return err
		}
		if c != nil {
			calls = append(calls, c)
		}
	}

	refusals := make([]error, len(calls))
	var running errgroup.Group
	running.SetLimit(maxConcurrentCalls)
	for i, c := range calls {
		running.Go(func() (err error) {
			// No filter guards this goroutine, and one tenant's answer must not end the server.
			defer func() {
				if cause := recover(); cause != nil {
					err = apierrors.NewInternalError(fmt.Errorf("calling webhook %q: %v", c.hook.Name, cause))
				}
			}()
			refusals[i] = c.refusal(ctx, d.review(ctx, c), auditKey(validating.ValidatingAuditAnnotationFailedOpenKeyPrefix, 0, i))
			return nil
		})
	}
	if err := running.Wait(); err != nil {
		return err
	}
	return cmp.Or(refusals...)
}

func auditKey(prefix string, round, index int) string {
	return fmt.Sprintf("%sround_%d_index_%d", prefix, round, index)
}
