// Package token serves serviceaccounts/token and TokenReview. Neither is stored.
package token

import (
	"context"
	"errors"
	"fmt"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/apiserver/pkg/registry/rest"
	"k8s.io/apiserver/pkg/warning"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/serviceaccount"
	"arbor.dev/arbor/staging/multicluster"
)

const (
	defaultSeconds = 60 * 60
	minSeconds     = 10 * 60
	maxSeconds     = int64(serviceaccount.MaxLifetime / time.Second)
)

var (
	requestKind = authenticationv1.SchemeGroupVersion.WithKind("TokenRequest")
	specPath    = field.NewPath("spec")
)

type requests struct {
	stores  *core.Stores
	issuer  *serviceaccount.Issuer
	options serviceaccount.Options
}

var (
	_ rest.NamedCreater                   = requests{}
	_ rest.GroupVersionKindProvider       = requests{}
	_ rest.SubresourceObjectMetaPreserver = requests{}
)

// InstallRequests adds serviceaccounts/token.
func InstallRequests(r *registry.Registry, stores *core.Stores, issuer *serviceaccount.Issuer, options serviceaccount.Options) {
	r.AddTypes(requestKind.GroupVersion(), &authenticationv1.TokenRequest{})
	r.Scheme.AddTypeDefaultingFunc(&authenticationv1.TokenRequest{}, func(obj any) {
		if spec := &obj.(*authenticationv1.TokenRequest).Spec; spec.ExpirationSeconds == nil {
			spec.ExpirationSeconds = ptr.To[int64](defaultSeconds)
		}
	})
	r.Serve(corev1.SchemeGroupVersion, "serviceaccounts/token", requests{stores, issuer, options})
}

func (requests) New() runtime.Object                                          { return &authenticationv1.TokenRequest{} }
func (requests) Destroy()                                                     {}
func (requests) GroupVersionKind(schema.GroupVersion) schema.GroupVersionKind { return requestKind }

// PreserveRequestObjectMetaSystemFieldsOnSubresourceCreate lets a request name the account's UID.
func (requests) PreserveRequestObjectMetaSystemFieldsOnSubresourceCreate() bool { return true }

func (r requests) Create(ctx context.Context, name string, obj runtime.Object, admit rest.ValidateObjectFunc, _ *metav1.CreateOptions) (runtime.Object, error) {
	req := obj.(*authenticationv1.TokenRequest)
	cluster, _ := multicluster.ClusterFrom(ctx)
	ref := keyspace.Ref{Cluster: cluster, Namespace: request.NamespaceValue(ctx), Name: name}
	account, err := r.stores.ServiceAccounts.Get(ctx, ref)
	if err != nil {
		return nil, err
	}
	if errs := validate(req, name); len(errs) > 0 {
		return nil, apierrors.NewInvalid(requestKind.GroupKind(), name, errs)
	}
	if req.UID != "" && req.UID != account.UID {
		return nil, apierrors.NewConflict(r.stores.ServiceAccounts.Location.GroupResource, name, errReplaced)
	}
	req.Name, req.Namespace, req.UID, req.CreationTimestamp = name, ref.Namespace, account.UID, metav1.Now()
	req.Status = authenticationv1.TokenRequestStatus{}
	if len(req.Spec.Audiences) == 0 {
		req.Spec.Audiences = r.options.Audiences()
	}
	if admit != nil {
		if err := admit(ctx, req.DeepCopy()); err != nil {
			return nil, err
		}
	}

	subject := serviceaccount.Subject{Cluster: cluster, Namespace: ref.Namespace, Account: serviceaccount.Object{Name: name, UID: account.UID}}
	if subject.Secret, err = r.boundSecret(ctx, ref, req.Spec.BoundObjectRef); err != nil {
		return nil, err
	}
	if limit := int64(r.options.MaxExpiration / time.Second); limit > 0 && *req.Spec.ExpirationSeconds > limit {
		warning.AddWarning(ctx, "", fmt.Sprintf("the token lasts %d seconds, this server's limit, and not the %d that were asked for", limit, *req.Spec.ExpirationSeconds))
		req.Spec.ExpirationSeconds = &limit
	}
	token, expires, err := r.issuer.Issue(ctx, subject, req.Spec.Audiences, time.Duration(*req.Spec.ExpirationSeconds)*time.Second)
	if err != nil {
		return nil, apierrors.NewInternalError(err)
	}
	if len(token) > serviceaccount.MaxTokenBytes {
		return nil, apierrors.NewInvalid(requestKind.GroupKind(), name, field.ErrorList{field.Invalid(specPath.Child("audiences"), field.OmitValueType{},
			fmt.Sprintf("a token has at most %d bytes; name fewer or shorter audiences", serviceaccount.MaxTokenBytes))})
	}
	req.Status = authenticationv1.TokenRequestStatus{Token: token, ExpirationTimestamp: metav1.NewTime(expires)}
	return req, nil
}

var errReplaced = errors.New("the UID in the request is not the object's; it may have been deleted and created again")

func validate(req *authenticationv1.TokenRequest, account string) (errs field.ErrorList) {
	if req.Name != "" && req.Name != account {
		errs = append(errs, field.Invalid(field.NewPath("metadata", "name"), req.Name, "must be empty, or the name of the ServiceAccount in the URL"))
	}
	if seconds := ptr.Deref(req.Spec.ExpirationSeconds, 0); seconds < minSeconds || seconds > maxSeconds {
		errs = append(errs, field.Invalid(specPath.Child("expirationSeconds"), seconds, "must be between 10 minutes and 2^32 seconds"))
	}
	if len(req.Spec.Attestations) > 0 {
		errs = append(errs, field.Invalid(specPath.Child("attestations"), req.Spec.Attestations, "Arbor issues no tokens for webhooks; leave this out"))
	}
	return errs
}

func (r requests) boundSecret(ctx context.Context, account keyspace.Ref, bound *authenticationv1.BoundObjectReference) (*serviceaccount.Object, error) {
	if bound == nil {
		return nil, nil
	}
	switch schema.FromAPIVersionAndKind(bound.APIVersion, bound.Kind).GroupKind() {
	case schema.GroupKind{Kind: "Secret"}:
	case schema.GroupKind{Kind: "Pod"}:
		return nil, apierrors.NewNotFound(corev1.Resource("pods"), bound.Name)
	case schema.GroupKind{Kind: "Node"}:
		return nil, apierrors.NewNotFound(corev1.Resource("nodes"), bound.Name)
	default:
		return nil, apierrors.NewBadRequest(fmt.Sprintf("spec.boundObjectRef: a token can be bound to a Secret, and not to a %q of %q", bound.Kind, bound.APIVersion))
	}
	secret, err := r.stores.Secrets.Get(ctx, keyspace.Ref{Cluster: account.Cluster, Namespace: account.Namespace, Name: bound.Name})
	if err != nil {
		return nil, err
	}
	if bound.UID != "" && bound.UID != secret.UID {
		return nil, apierrors.NewConflict(r.stores.Secrets.Location.GroupResource, bound.Name, errReplaced)
	}
	return &serviceaccount.Object{Name: secret.Name, UID: secret.UID}, nil
}
