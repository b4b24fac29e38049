package webhook

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	admissionv1 "k8s.io/api/admission/v1"
	admissionv1beta1 "k8s.io/api/admission/v1beta1"
	v1 "k8s.io/api/admissionregistration/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/json"
	admissionmetrics "k8s.io/apiserver/pkg/admission/metrics"
	upstream "k8s.io/apiserver/pkg/admission/plugin/webhook"
	webhookerrors "k8s.io/apiserver/pkg/admission/plugin/webhook/errors"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/generic"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/request"
	auditinternal "k8s.io/apiserver/pkg/apis/audit"
	"k8s.io/apiserver/pkg/warning"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/admission/hook"
)

const maxStatusCode = 599

var errService = errors.New("clientConfig.service cannot be reached, since a workspace runs no services; use clientConfig.url")

// verdict is what came of a call. If the webhook gave no usable answer, failure says why.
type verdict struct {
	*request.AdmissionResponse
	failure error
}

// review calls the webhook, and passes on the warnings and audit annotations in its answer.
func (d *Dispatcher) review(ctx context.Context, c *call) verdict {
	start := time.Now()
	answer, err := d.exchange(ctx, c)
	// A code from the webhook would let a tenant make up series.
	code := http.StatusServiceUnavailable
	if err == nil {
		if code = http.StatusOK; !answer.Allowed {
			code = http.StatusBadRequest
		}
		for key, value := range answer.AuditAnnotations {
			c.annotate(ctx, c.hook.Name+"/"+key, value, auditinternal.LevelMetadata)
		}
		for _, text := range answer.Warnings {
			warning.AddWarning(ctx, "", text)
		}
	}
	rejected := code == http.StatusBadRequest || (err != nil && !c.failsOpen())
	admissionmetrics.Metrics.ObserveWebhook(ctx, hook.MetricName, time.Since(start), rejected, c.attributes, string(c.step), code)
	return verdict{AdmissionResponse: answer, failure: err}
}

// refusal is the error that the client gets, if any. A failure that is let pass
// is noted in the audit log under the key.
func (c *call) refusal(ctx context.Context, v verdict, failedOpenKey string) error {
	switch {
	case v.failure == nil && v.Allowed:
		return nil
	case v.failure == nil:
		denied := webhookerrors.ToStatusErr(c.hook.Name, v.Result)
		if denied.ErrStatus.Code > maxStatusCode {
			denied.ErrStatus.Code = http.StatusBadRequest
		}
		return denied
	case ctx.Err() != nil:
		return apierrors.NewTimeoutError(fmt.Sprintf("the request ended before webhook %q answered", c.hook.Name), 0)
	case !c.failsOpen():
		return apierrors.NewInternalError(fmt.Errorf("failed calling webhook %q: %w", c.hook.Name, v.failure))
	}
	klog.FromContext(ctx).V(2).Info("Passing over a webhook that failed", "webhook", c.hook.Name, "err", v.failure)
	admissionmetrics.Metrics.ObserveWebhookFailOpen(ctx, hook.MetricName, string(c.step))
	c.annotate(ctx, failedOpenKey, c.hook.Name, auditinternal.LevelMetadata)
	return nil
}

func (c *call) failsOpen() bool { return *c.hook.FailurePolicy == v1.Ignore }

func (c *call) annotate(ctx context.Context, key, value string, level auditinternal.Level) {
	if err := c.attributes.AddAnnotationWithLevel(key, value, level); err != nil {
		klog.FromContext(ctx).V(2).Info("Dropping a webhook's audit annotation", "webhook", c.hook.Name, "err", err)
	}
}

// exchange calls on a dry run too: only webhooks that are fit for one can be stored.
func (d *Dispatcher) exchange(ctx context.Context, c *call) (*request.AdmissionResponse, error) {
	uid, question, answer, err := request.CreateAdmissionObjects(c.attributes, &generic.WebhookInvocation{
		Webhook:     upstream.NewMutatingWebhookAccessor("", c.hook.Configuration, &c.hook.Webhook),
		Resource:    c.resource,
		Subresource: c.attributes.GetSubresource(),
		Kind:        c.attributes.VersionedKind,
	})
	if err != nil {
		return nil, err
	}
	version := admissionv1.SchemeGroupVersion
	if _, beta := question.(*admissionv1beta1.AdmissionReview); beta {
		version = admissionv1beta1.SchemeGroupVersion
	}
	question.GetObjectKind().SetGroupVersionKind(version.WithKind("AdmissionReview"))
	body, err := json.Marshal(question)
	if err != nil {
		return nil, err
	}
	if body, err = d.post(ctx, c.hook, body); err != nil {
		return nil, err
	}
	if err := json.Unmarshal(body, answer); err != nil {
		return nil, fmt.Errorf("its answer is no AdmissionReview: %w", err)
	}
	return request.VerifyAdmissionResponse(uid, c.step == mutatingStep, answer)
}

func (d *Dispatcher) post(ctx context.Context, h *hook.Webhook, body []byte) ([]byte, error) {
	if h.ClientConfig.URL == nil {
		return nil, errService
	}
	client, err := d.clients.For(*h.ClientConfig.URL, h.ClientConfig.CABundle)
	if err != nil {
		return nil, err
	}
	timeout := time.Duration(*h.TimeoutSeconds) * time.Second
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, *h.ClientConfig.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.URL.RawQuery = "timeout=" + timeout.String()
	req.Header.Set("Content-Type", runtime.ContentTypeJSON)
	req.Header.Set("Accept", runtime.ContentTypeJSON)

	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	// The body of a refusal is not quoted: the server is no proxy for reading other sites.
	if resp.StatusCode/100 != 2 {
		return nil, fmt.Errorf("it answered with HTTP status %d", resp.StatusCode)
	}
	return io.ReadAll(resp.Body)
}
