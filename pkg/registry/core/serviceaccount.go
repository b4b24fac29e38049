package core

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"

	"arbor.dev/arbor/pkg/registry"
)

const mountableSecretsAnnotation = "kubernetes.io/enforce-mountable-secrets"

func serviceAccounts() registry.Kind[*corev1.ServiceAccount] {
	return registry.Kind[*corev1.ServiceAccount]{
		Resource:            corev1.SchemeGroupVersion.WithResource("serviceaccounts"),
		New:                 func() *corev1.ServiceAccount { return &corev1.ServiceAccount{} },
		NewList:             func() runtime.Object { return &corev1.ServiceAccountList{} },
		Namespaced:          true,
		ShortNames:          []string{"sa"},
		PrepareCreate:       keepSecretNames,
		PrepareUpdate:       func(ctx context.Context, account, _ *corev1.ServiceAccount) { keepSecretNames(ctx, account) },
		QualifiedFinalizers: true,
		Warnings:            serviceAccountWarnings,
		UpdateWarnings: func(ctx context.Context, account, old *corev1.ServiceAccount) []string {
			if metav1.HasAnnotation(old.ObjectMeta, mountableSecretsAnnotation) {
				return nil
			}
			return serviceAccountWarnings(ctx, account)
		},
		ReturnDeleted: true,
		Sustaining:    true,
	}
}

// keepSecretNames leaves a reference no way to point outside the account's namespace.
func keepSecretNames(_ context.Context, account *corev1.ServiceAccount) {
	for i := range account.Secrets {
		account.Secrets[i] = corev1.ObjectReference{Name: account.Secrets[i].Name}
	}
}

func serviceAccountWarnings(_ context.Context, account *corev1.ServiceAccount) []string {
	if !metav1.HasAnnotation(account.ObjectMeta, mountableSecretsAnnotation) {
		return nil
	}
	return []string{"metadata.annotations[" + mountableSecretsAnnotation + "]: deprecated, and without effect where no Pods run"}
}
