package core

import (
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/utils/ptr"
)

func wantErrors(t *testing.T, what string, errs field.ErrorList, want ...string) {
	t.Helper()
	var got []string
	for _, err := range errs {
		got = append(got, err.Field+": "+err.Type.String())
	}
	if slices.Sort(got); !slices.Equal(slices.Compact(got), want) {
		t.Errorf("%s: want %q, got %v", what, want, errs)
	}
}

func TestConfigMapValidation(t *testing.T) {
	full := map[string]string{"a": strings.Repeat("a", corev1.MaxSecretSize)}
	for what, c := range map[string]struct {
		text   map[string]string
		binary map[string][]byte
		want   []string
	}{
		"at the limit":            {text: full},
		"over the limit together": {full, map[string][]byte{"b": {0}}, []string{"[]: Too long"}},
		"a key in both":           {map[string]string{"a": ""}, map[string][]byte{"a": nil}, []string{"data[a]: Invalid value"}},
		"keys that leave a directory": {map[string]string{"..": ""}, map[string][]byte{"a/b": nil},
			[]string{"binaryData[a/b]: Invalid value", "data[..]: Invalid value"}},
	} {
		wantErrors(t, what, validateConfigMap(t.Context(), &corev1.ConfigMap{Data: c.text, BinaryData: c.binary}), c.want...)
	}
}

func TestImmutableData(t *testing.T) {
	frozen := &corev1.ConfigMap{Immutable: ptr.To(true), Data: map[string]string{}}
	changed := &corev1.ConfigMap{Data: map[string]string{"a": ""}, BinaryData: map[string][]byte{"b": nil}}
	wantErrors(t, "nil for empty", validateConfigMapUpdate(t.Context(), &corev1.ConfigMap{Immutable: ptr.To(true)}, frozen))
	wantErrors(t, "freezing with a change", validateConfigMapUpdate(t.Context(), frozen, changed))
	wantErrors(t, "everything", validateConfigMapUpdate(t.Context(), changed, frozen), "binaryData: Forbidden", "data: Forbidden", "immutable: Forbidden")
	wantErrors(t, "everything in a Secret",
		validateSecretUpdate(t.Context(), &corev1.Secret{Type: "other", Data: changed.BinaryData}, &corev1.Secret{Immutable: ptr.To(true)}),
		"data: Forbidden", "immutable: Forbidden", "type: Invalid value")
}

func TestSecretValidation(t *testing.T) {
	const private = "hunter2"
	for _, c := range []struct {
		kind corev1.SecretType
		data map[string]string
		want []string
	}{
		{"", map[string]string{"a": private}, nil},
		{"", map[string]string{"a b": private}, []string{"data[a b]: Invalid value"}},
		{"", map[string]string{"a": strings.Repeat(private, corev1.MaxSecretSize/6)}, []string{"data: Too long"}},
		{corev1.SecretTypeBasicAuth, map[string]string{"username": ""}, nil},
		{corev1.SecretTypeBasicAuth, nil, []string{"data[password]: Required value", "data[username]: Required value"}},
		{corev1.SecretTypeSSHAuth, map[string]string{"ssh-privatekey": ""}, []string{"data[ssh-privatekey]: Required value"}},
		{corev1.SecretTypeTLS, map[string]string{"tls.key": private}, []string{"data[tls.crt]: Required value"}},
		{corev1.SecretTypeDockercfg, map[string]string{".dockercfg": "{}"}, nil},
		{corev1.SecretTypeDockerConfigJson, map[string]string{".dockerconfigjson": private}, []string{"data[.dockerconfigjson]: Invalid value"}},
		{corev1.SecretTypeServiceAccountToken, nil, []string{"metadata.annotations[kubernetes.io/service-account.name]: Required value"}},
	} {
		secret := &corev1.Secret{Type: c.kind, StringData: c.data}
		defaultSecret(secret)
		errs := validateSecret(t.Context(), secret)
		wantErrors(t, string(secret.Type), errs, c.want...)
		if len(errs) > 0 && strings.Contains(errs.ToAggregate().Error(), private) {
			t.Errorf("%s: the error shows the secret: %.200v", secret.Type, errs)
		}
	}
}

func TestEventPlacement(t *testing.T) {
	for _, c := range []struct {
		in, about          string
		oldStyle, newStyle bool
	}{
		{"a", "a", true, true},
		{"a", "b", false, true},
		{"a", "", false, false},
		{"default", "", true, true},
		{"kube-system", "", false, true},
	} {
		e := &corev1.Event{ObjectMeta: metav1.ObjectMeta{Namespace: c.in}, InvolvedObject: corev1.ObjectReference{Namespace: c.about}}
		oldStyle := misplaced(e) == ""
		e.EventTime = metav1.NewMicroTime(time.Unix(1, 0))
		if newStyle := misplaced(e) == ""; oldStyle != c.oldStyle || newStyle != c.newStyle {
			t.Errorf("%+v: allowed in the old style: %t, in the new: %t", c, oldStyle, newStyle)
		}
	}
}

func TestNamespacePhaseFollowsDeletion(t *testing.T) {
	ns := &corev1.Namespace{}
	defaultNamespace(ns)
	wantErrors(t, "active", validatePhase(t.Context(), ns, nil))
	ns.DeletionTimestamp = ptr.To(metav1.Now())
	wantErrors(t, "active but deleted", validatePhase(t.Context(), ns, nil), "status.Phase: Invalid value")
}

func TestNamespacePropagation(t *testing.T) {
	policy := func(p metav1.DeletionPropagation) metav1.DeleteOptions {
		return metav1.DeleteOptions{PropagationPolicy: &p}
	}
	for _, c := range []struct {
		options metav1.DeleteOptions
		want    []string
	}{
		{metav1.DeleteOptions{}, []string{"orphan", "example.com/a"}},
		{policy(metav1.DeletePropagationBackground), []string{"example.com/a"}},
		{policy(metav1.DeletePropagationForeground), []string{"example.com/a", "foregroundDeletion"}},
		{policy(metav1.DeletePropagationOrphan), []string{"example.com/a", "orphan"}},
	} {
		if got := withPropagation([]string{"orphan", "example.com/a"}, &c.options); !slices.Equal(got, c.want) {
			t.Errorf("%v: want %q, got %q", &c.options, c.want, got)
		}
	}
}
