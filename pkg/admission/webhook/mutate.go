package webhook

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	jsonpatch "gopkg.in/evanphx/json-patch.v4"
	admissionv1 "k8s.io/api/admission/v1"
	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/plugin/webhook/mutating"
	auditinternal "k8s.io/apiserver/pkg/apis/audit"

	"arbor.dev/arbor/pkg/admission/hook"
	"arbor.dev/arbor/pkg/quantity"
)

// leftAs holds, for each webhook that may be called again, a hash of the object as it left it.
type leftAs map[*hook.Webhook][sha256.Size]byte

// Mutate calls the mutating webhooks one after another. In the second round it
// calls those that ask for it, if the object is no longer as they left it.
func (d *Dispatcher) Mutate(ctx context.Context, set *hook.Set, r *hook.Request) error {
	if len(set.MutatingWebhooks) == 0 {
		return nil
	}
	rounds := r.Attributes.GetReinvocationContext()
	left, _ := rounds.Value(mutating.PluginName).(leftAs)
	if left == nil {
		left = leftAs{}
		rounds.SetValue(mutating.PluginName, left)
	}
	round := 0
	if rounds.IsReinvoke() {
		round = 1
	}

	converted := versions{}
	for i := range set.MutatingWebhooks {
		h := &set.MutatingWebhooks[i]
		if before, called := left[h]; round > 0 && (!called || before == fingerprint(r.Attributes.GetObject())) {
			continue
		}
		c, err := d.match(ctx, h, mutatingStep, r, converted)
		if err != nil {
			return err
		}
		if c == nil {
			continue
		}
		changed, err := d.mutate(ctx, c, r.Objects, func(prefix string) string { return auditKey(prefix, round, i) })
		if err != nil {
			return err
		}
		if changed {
			clear(converted)
			rounds.SetShouldReinvoke()
		}
		if *h.ReinvocationPolicy == v1.IfNeededReinvocationPolicy {
			left[h] = fingerprint(r.Attributes.GetObject())
		}
	}
	return nil
}

func fingerprint(obj runtime.Object) [sha256.Size]byte {
	// An object that cannot be encoded fails its first review, which says so.
	data, _ := json.Marshal(obj)
	return sha256.Sum256(data)
}

// mutate calls one webhook and reports whether its patch changed the request's object.
func (d *Dispatcher) mutate(ctx context.Context, c *call, o admission.ObjectInterfaces, key func(prefix string) string) (changed bool, err error) {
	defer func() {
		note := mutating.MutationAuditAnnotation{Configuration: c.hook.Configuration, Webhook: c.hook.Name, Mutated: changed}
		c.annotateJSON(ctx, key(mutating.MutationAuditAnnotationPrefix), note, auditinternal.LevelMetadata)
	}()
	v := d.review(ctx, c)
	var patch jsonpatch.Patch
	if v.failure == nil && v.Allowed && len(v.Patch) > 0 {
		patch, v.failure = decodePatch(v.PatchType, v.Patch)
	}
	if err := c.refusal(ctx, v, key(mutating.MutationAuditAnnotationFailedOpenKeyPrefix)); err != nil || len(patch) == 0 {
		return false, err
	}
	if changed, err = apply(patch, c.attributes, o); err != nil {
		err = fmt.Errorf("applying the patch of webhook %q: %w", c.hook.Name, err)
		if errors.Is(err, quantity.ErrTooLong) {
			return false, apierrors.NewBadRequest(err.Error())
		}
		return false, apierrors.NewInternalError(err)
	}
	note := mutating.PatchAuditAnnotation{Configuration: c.hook.Configuration, Webhook: c.hook.Name, Patch: patch, PatchType: string(v.PatchType)}
	c.annotateJSON(ctx, key(mutating.PatchAuditAnnotationPrefix), note, auditinternal.LevelRequest)
	return changed, nil
}

func (c *call) annotateJSON(ctx context.Context, key string, note any, level auditinternal.Level) {
	if data, err := json.Marshal(note); err == nil {
		c.annotate(ctx, key, string(data), level)
	}
}

func decodePatch(patchType admissionv1.PatchType, data []byte) (jsonpatch.Patch, error) {
	if patchType != admissionv1.PatchTypeJSONPatch {
		return nil, fmt.Errorf("its patchType is %q, and only JSONPatch is known", patchType)
	}
	patch, err := jsonpatch.DecodePatch(data)
	if err != nil {
		return nil, fmt.Errorf("its patch is no JSON Patch: %w", err)
	}
	return patch, nil
}

// apply patches the version that the webhook saw, and converts that into the request's own object.
func apply(patch jsonpatch.Patch, attributes *admission.VersionedAttributes, o admission.ObjectInterfaces) (changed bool, err error) {
	seen := attributes.VersionedObject.Object()
	if seen == nil {
		return false, errors.New("a deletion has no object to change")
	}
	data, err := json.Marshal(seen)
	if err != nil {
		return false, err
	}
	if data, err = patch.Apply(data); err != nil {
		return false, err
	}
	if len(data) > hook.MaxObjectBytes {
		return false, hook.ErrTooLarge
	}
	if err := quantity.OfKind(attributes.VersionedKind.GroupKind()).CheckJSON(data); err != nil {
		return false, err
	}
	var patched runtime.Object = &unstructured.Unstructured{}
	if _, schemaless := seen.(*unstructured.Unstructured); !schemaless {
		if patched, err = o.GetObjectCreater().New(attributes.VersionedKind); err != nil {
			return false, err
		}
	}
	if err := json.Unmarshal(data, patched); err != nil {
		return false, err
	}
	if patched.GetObjectKind().GroupVersionKind() != attributes.VersionedKind {
		return false, errors.New("apiVersion and kind cannot be changed")
	}
	if equality.Semantic.DeepEqual(seen, patched) {
		return false, nil
	}
	o.GetObjectDefaulter().Default(patched)
	return true, o.GetObjectConvertor().Convert(patched, attributes.Attributes.GetObject(), nil)
}
