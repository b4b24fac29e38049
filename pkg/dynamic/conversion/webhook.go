package conversion

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apimachinery/pkg/util/uuid"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/webhook"
	"arbor.dev/arbor/staging/multicluster"
)

// callTimeout stands in for the request's deadline, which a codec is not told.
const callTimeout = 30 * time.Second

// hook calls a conversion webhook. The reviews of v1 and v1beta1 have one shape.
type hook struct {
	clients  *webhook.Clients
	url      string
	caBundle []byte
	review   metav1.TypeMeta
}

func newHook(config *apiextensionsv1.WebhookConversion, clients *webhook.Clients) (*hook, error) {
	if config == nil || config.ClientConfig == nil || config.ClientConfig.URL == nil {
		return nil, errors.New("the conversion webhook has no URL")
	}
	i := slices.IndexFunc(config.ConversionReviewVersions, func(v string) bool { return v == "v1" || v == "v1beta1" })
	if i < 0 {
		return nil, errors.New("the conversion webhook's conversionReviewVersions has neither v1 nor v1beta1")
	}
	return &hook{
		clients:  clients,
		url:      *config.ClientConfig.URL,
		caBundle: bytes.TrimSpace(config.ClientConfig.CABundle),
		review:   metav1.TypeMeta{APIVersion: apiextensionsv1.GroupName + "/" + config.ConversionReviewVersions[i], Kind: "ConversionReview"},
	}, nil
}

func (h *hook) convert(in *unstructured.Unstructured, version schema.GroupVersion) (*unstructured.Unstructured, error) {
	request := &apiextensionsv1.ConversionRequest{
		UID: uuid.NewUUID(), DesiredAPIVersion: version.String(), Objects: []runtime.RawExtension{{Object: in}},
	}
	review, err := h.call(request)
	if err != nil {
		return nil, err
	}
	response := review.Response
	// Webhooks of v1beta1 were never required to echo the type and the UID.
	echoes := h.review.APIVersion == apiextensionsv1.SchemeGroupVersion.String()
	switch {
	case echoes && review.TypeMeta != h.review:
		return nil, fmt.Errorf("the answer is a %q of %q, not a ConversionReview of %s", review.Kind, review.APIVersion, h.review.APIVersion)
	case response == nil:
		return nil, errors.New("the answer has no response")
	case echoes && response.UID != request.UID:
		return nil, fmt.Errorf("response.uid is %q, not the request's %q", response.UID, request.UID)
	case response.Result.Status != metav1.StatusSuccess:
		return nil, fmt.Errorf("response.result.status is %q: %s", response.Result.Status, response.Result.Message)
	case len(response.ConvertedObjects) != 1:
		return nil, fmt.Errorf("it returned %d objects for one", len(response.ConvertedObjects))
	}
	out := &unstructured.Unstructured{}
	if err := json.Unmarshal(response.ConvertedObjects[0].Raw, &out.Object); err != nil {
		return nil, fmt.Errorf("the converted object is malformed: %w", err)
	}
	if err := checkIdentity(in, out, version); err != nil {
		return nil, err
	}
	return out, keepMetadata(in, out)
}

func (h *hook) call(request *apiextensionsv1.ConversionRequest) (*apiextensionsv1.ConversionReview, error) {
	client, err := h.clients.For(h.url, h.caBundle)
	if err != nil {
		return nil, err
	}
	body, err := json.Marshal(&apiextensionsv1.ConversionReview{TypeMeta: h.review, Request: request})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", runtime.ContentTypeJSON)
	req.Header.Set("Accept", runtime.ContentTypeJSON)
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	answer, err := io.ReadAll(resp.Body)
	if err = errors.Join(err, resp.Body.Close()); err != nil {
		return nil, err
	}
	if resp.StatusCode < http.StatusOK || resp.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("it answered with HTTP status %d", resp.StatusCode)
	}
	review := &apiextensionsv1.ConversionReview{}
	if err := json.Unmarshal(answer, review); err != nil {
		return nil, fmt.Errorf("the answer is no ConversionReview: %w", err)
	}
	return review, nil
}

func checkIdentity(in, out *unstructured.Unstructured, version schema.GroupVersion) error {
	for _, f := range []struct{ name, got, want string }{
		{"apiVersion", out.GetAPIVersion(), version.String()},
		{"kind", out.GetKind(), in.GetKind()},
		{"metadata.name", out.GetName(), in.GetName()},
		{"metadata.namespace", out.GetNamespace(), in.GetNamespace()},
		{"metadata.uid", string(out.GetUID()), string(in.GetUID())},
	} {
		if f.got != f.want {
			return fmt.Errorf("the converted object's %s is %q and must be %q", f.name, f.got, f.want)
		}
	}
	return nil
}

// keepMetadata undoes whatever the webhook did to the metadata, but for labels
// and annotations. The cluster's annotation is not the webhook's to change.
func keepMetadata(in, out *unstructured.Unstructured) error {
	labels, _, labelsErr := unstructured.NestedNullCoercingStringMap(out.Object, "metadata", "labels")
	annotations, _, annotationsErr := unstructured.NestedNullCoercingStringMap(out.Object, "metadata", "annotations")
	delete(annotations, logicalcluster.AnnotationKey)
	metadata := field.NewPath("metadata")
	invalid := append(metavalidation.ValidateLabels(labels, metadata.Child("labels")),
		apivalidation.ValidateAnnotations(annotations, metadata.Child("annotations"))...)
	if err := errors.Join(labelsErr, annotationsErr, invalid.ToAggregate()); err != nil {
		return fmt.Errorf("the converted object has invalid metadata: %w", err)
	}

	delete(out.Object, "metadata")
	if original := in.Object["metadata"]; original != nil {
		out.Object["metadata"] = runtime.DeepCopyJSONValue(original)
	}
	out.SetLabels(nilIfEmpty(labels))
	out.SetAnnotations(nilIfEmpty(annotations))
	if cluster := logicalcluster.From(in); !cluster.Empty() {
		multicluster.Stamp(out, cluster)
	}
	return nil
}

func nilIfEmpty(m map[string]string) map[string]string {
	if len(m) == 0 {
		return nil
	}
	return m
}
