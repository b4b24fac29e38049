package core

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"maps"

	corev1 "k8s.io/api/core/v1"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"arbor.dev/arbor/pkg/registry"
)

func secrets() registry.Kind[*corev1.Secret] {
	return registry.Kind[*corev1.Secret]{
		Resource:            corev1.SchemeGroupVersion.WithResource("secrets"),
		New:                 func() *corev1.Secret { return &corev1.Secret{} },
		NewList:             func() runtime.Object { return &corev1.SecretList{} },
		Namespaced:          true,
		Default:             defaultSecret,
		Validate:            validateSecret,
		ValidateUpdate:      validateSecretUpdate,
		QualifiedFinalizers: true,
		Warnings:            secretWarnings,
		Fields:              func(s *corev1.Secret) fields.Set { return fields.Set{"type": string(s.Type)} },
		Columns: []registry.Column[*corev1.Secret]{
			registry.NameColumn[*corev1.Secret](),
			{Name: "Type", Description: "What the Secret is for.", Cell: func(s *corev1.Secret) any { return string(s.Type) }},
			{Name: "Data", Description: "The number of keys.", Cell: func(s *corev1.Secret) any { return int64(len(s.Data)) }},
			registry.AgeColumn[*corev1.Secret](),
		},
	}
}

// defaultSecret also folds stringData into data. Defaulting follows every way
// of making an object (decoding, each kind of patch, mutating admission), so
// nothing later sees stringData.
func defaultSecret(s *corev1.Secret) {
	if s.Type == "" {
		s.Type = corev1.SecretTypeOpaque
	}
	if s.Data == nil && len(s.StringData) > 0 {
		s.Data = make(map[string][]byte, len(s.StringData))
	}
	for key, text := range s.StringData {
		s.Data[key] = []byte(text)
	}
	s.StringData = nil
}

func validateSecret(_ context.Context, s *corev1.Secret) field.ErrorList {
	size, errs := validateData(s.Data, dataPath)
	if size > corev1.MaxSecretSize {
		errs = append(errs, field.TooLong(dataPath, nil, corev1.MaxSecretSize))
	}
	return append(errs, validateSecretType(s)...)
}

// validateSecretType checks what the well-known types promise to hold.
func validateSecretType(s *corev1.Secret) field.ErrorList {
	switch s.Type {
	case corev1.SecretTypeServiceAccountToken:
		if s.Annotations[corev1.ServiceAccountNameKey] == "" {
			path := field.NewPath("metadata", "annotations").Key(corev1.ServiceAccountNameKey)
			return field.ErrorList{field.Required(path, "name the ServiceAccount that the token is for")}
		}
	case corev1.SecretTypeDockercfg:
		return requireJSON(s, corev1.DockerConfigKey)
	case corev1.SecretTypeDockerConfigJson:
		return requireJSON(s, corev1.DockerConfigJsonKey)
	case corev1.SecretTypeBasicAuth:
		// Either of the two will do.
		if missing := requireKeys(s, corev1.BasicAuthUsernameKey, corev1.BasicAuthPasswordKey); len(missing) == 2 {
			return missing
		}
	case corev1.SecretTypeSSHAuth:
		if len(s.Data[corev1.SSHAuthPrivateKey]) == 0 {
			return field.ErrorList{missingKey(s, corev1.SSHAuthPrivateKey)}
		}
	case corev1.SecretTypeTLS:
		return requireKeys(s, corev1.TLSCertKey, corev1.TLSPrivateKeyKey)
	}
	return nil
}

func missingKey(s *corev1.Secret, key string) *field.Error {
	return field.Required(dataPath.Key(key), fmt.Sprintf("for a Secret of type %s", s.Type))
}

func requireKeys(s *corev1.Secret, keys ...string) (errs field.ErrorList) {
	for _, key := range keys {
		if _, ok := s.Data[key]; !ok {
			errs = append(errs, missingKey(s, key))
		}
	}
	return errs
}

func requireJSON(s *corev1.Secret, key string) field.ErrorList {
	if errs := requireKeys(s, key); errs != nil {
		return errs
	}
	// The parser's own error would quote from the secret.
	if json.Unmarshal(s.Data[key], &map[string]json.RawMessage{}) != nil {
		return field.ErrorList{field.Invalid(dataPath.Key(key), field.OmitValueType{}, "must be a JSON object")}
	}
	return nil
}

func validateSecretUpdate(_ context.Context, s, old *corev1.Secret) field.ErrorList {
	errs := apivalidation.ValidateImmutableField(s.Type, old.Type, field.NewPath("type"))
	if !frozen(old.Immutable) {
		return errs
	}
	if !frozen(s.Immutable) {
		errs = append(errs, frozenError("immutable"))
	}
	if !maps.EqualFunc(s.Data, old.Data, bytes.Equal) {
		errs = append(errs, frozenError("data"))
	}
	return errs
}

func secretWarnings(_ context.Context, s *corev1.Secret) []string {
	if s.Type != corev1.SecretTypeTLS {
		return nil
	}
	if _, err := tls.X509KeyPair(s.Data[corev1.TLSCertKey], s.Data[corev1.TLSPrivateKeyKey]); err != nil {
		return []string{err.Error()}
	}
	return nil
}
