package sharing

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/authorization/authorizer"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

// identityNamespace holds the Secrets that the server makes, each named after its export.
const identityNamespace = "kcp-system"

// identityHash covers the export's place as well as its key. So one identity is
// one export, and a key that is guessed or leaked is of no use anywhere else.
func identityHash(export keyspace.Ref, key []byte) string {
	sum := sha256.Sum256(append([]byte(export.Cluster.String()+"\x00"+export.Name+"\x00"), key...))
	return hex.EncodeToString(sum[:])
}

// secretOf returns where an export's key is or will be, and whether the export says so itself.
func secretOf(export keyspace.Ref, spec *apisv1alpha2.APIExportSpec) (secret keyspace.Ref, named bool) {
	if spec.Identity == nil || spec.Identity.SecretRef == nil {
		return keyspace.Ref{Cluster: export.Cluster, Namespace: identityNamespace, Name: export.Name}, false
	}
	return keyspace.Ref{Cluster: export.Cluster, Namespace: spec.Identity.SecretRef.Namespace, Name: spec.Identity.SecretRef.Name}, true
}

// CreateExport admits a client's new export.
func (s *Service) CreateExport(ctx context.Context, export *apis.Export) error {
	return s.admitSecret(ctx, export)
}

// UpdateExport admits a client's change to an export. It may leave out the identity, as `kubectl replace` does.
func (s *Service) UpdateExport(ctx context.Context, export, old *apis.Export) error {
	ref := keyspace.Ref{Name: export.Name}
	now, named := secretOf(ref, &export.Spec)
	if !named {
		export.Spec.Identity = old.Spec.Identity
	}
	if before, wasNamed := secretOf(ref, &old.Spec); !named || (wasNamed && now == before) {
		return nil
	}
	return s.admitSecret(ctx, export)
}

// admitSecret lets only those who can read a key use it. An export that is made
// again with its old key takes up its old consumers, and their accepted claims.
func (s *Service) admitSecret(ctx context.Context, export *apis.Export) error {
	if err := invalid("APIExport", export.Name, apis.ValidateIdentity(export.Spec.Identity)); err != nil {
		return err
	}
	cluster, u, err := origin(ctx)
	if err != nil {
		return err
	}
	secret, named := secretOf(keyspace.Ref{Cluster: cluster, Name: export.Name}, &export.Spec)
	if !named {
		key := keyspace.Key{Location: s.Core.Secrets.Location, Ref: secret}
		if _, valid := keyspace.Parse(key.String()); !valid {
			// Validation refuses the export's name.
			return nil
		}
		if _, exists, err := s.Backend.Get(ctx, key); !exists {
			return err
		}
	}
	allowed, err := s.Authorizer.Allowed(ctx, cluster, authorizer.AttributesRecord{
		User: u, Verb: "get", ResourceRequest: true, APIVersion: "v1", Resource: "secrets", Namespace: secret.Namespace, Name: secret.Name,
	})
	if allowed || err != nil {
		return err
	}
	return apierrors.NewForbidden(s.Stores.Exports.Location.GroupResource, export.Name, fmt.Errorf(
		"user %q cannot get the Secret %s/%s, and so cannot use the identity in it; name another in spec.identity.secretRef", u.GetName(), secret.Namespace, secret.Name))
}

// SettleExport gives an export its identity, and says whether its Secret still
// holds that. Any number of calls may run at once.
func (s *Service) SettleExport(ctx context.Context, ref keyspace.Ref) error {
	var failure error
	_, err := s.Stores.Exports.Update(ctx, ref, func(export *apis.Export) error {
		refuse := func(reason, format string, args ...any) error {
			export.Status.Conditions.MarkFalse(apisv1alpha2.APIExportIdentityValid, reason, conditions.ConditionSeverityError, fmt.Sprintf(format, args...))
			return nil
		}
		at, named := secretOf(ref, &export.Spec)
		if !named {
			if failure = s.ensureSecret(ctx, at); failure != nil {
				return refuse(apisv1alpha2.IdentityGenerationFailedReason, "creating the Secret %s/%s: %v", at.Namespace, at.Name, failure)
			}
			export.Spec.Identity = &apisv1alpha2.Identity{SecretRef: &corev1.SecretReference{Namespace: at.Namespace, Name: at.Name}}
		}
		secret, err := s.Core.Secrets.Get(ctx, at)
		if err != nil && !apierrors.IsNotFound(err) {
			return err
		}
		if err != nil || len(secret.Data[apisv1alpha2.SecretKeyAPIExportIdentity]) == 0 {
			return refuse(apisv1alpha2.IdentityVerificationFailedReason, "the Secret %s/%s does not exist, or has nothing under %q",
				at.Namespace, at.Name, apisv1alpha2.SecretKeyAPIExportIdentity)
		}
		hash := identityHash(ref, secret.Data[apisv1alpha2.SecretKeyAPIExportIdentity])
		if had := export.Status.IdentityHash; had != "" && had != hash {
			return refuse(apisv1alpha2.IdentityVerificationFailedReason,
				"the Secret %s/%s holds another key than the export began with; the identity is unchanged, but restore the key before you delete the export", at.Namespace, at.Name)
		}
		export.Status.IdentityHash = hash
		export.Status.Conditions.MarkTrue(apisv1alpha2.APIExportIdentityValid)
		return nil
	})
	switch {
	case apierrors.IsNotFound(err):
		return nil
	case err != nil:
		return err
	}
	return failure
}

// ensureSecret gives the Secret no owner: it is how an export that was deleted by mistake is restored.
func (s *Service) ensureSecret(ctx context.Context, at keyspace.Ref) error {
	if err := s.Core.Namespaces.Ensure(ctx, at.Cluster, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: at.Namespace}}); err != nil {
		return err
	}
	return s.Core.Secrets.Ensure(ctx, at.Cluster, &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: at.Namespace, Name: at.Name},
		Data:       map[string][]byte{apisv1alpha2.SecretKeyAPIExportIdentity: []byte(rand.Text() + rand.Text())},
	})
}
