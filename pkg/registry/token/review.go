package token

import (
	"context"

	"github.com/kcp-dev/logicalcluster/v3"
	authenticationv1 "k8s.io/api/authentication/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/registry/rest"

	"arbor.dev/arbor/pkg/identity"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/serviceaccount"
	"arbor.dev/arbor/pkg/tree"
	"arbor.dev/arbor/staging/multicluster"
)

// unknownToken is all that a review says of a token that is nobody's here.
const unknownToken = "invalid bearer token"

type reviews struct {
	tokens    authenticator.Token
	audiences authenticator.Audiences
}

// InstallReviews adds TokenReview. The audiences are those of a review that names none.
func InstallReviews(r *registry.Registry, tokens authenticator.Token, audiences authenticator.Audiences) {
	r.AddTypes(authenticationv1.SchemeGroupVersion, &authenticationv1.TokenReview{})
	r.Serve(authenticationv1.SchemeGroupVersion, "tokenreviews", reviews{tokens, audiences})
}

func (reviews) New() runtime.Object     { return &authenticationv1.TokenReview{} }
func (reviews) Destroy()                {}
func (reviews) NamespaceScoped() bool   { return false }
func (reviews) GetSingularName() string { return "tokenreview" }

func (r reviews) Create(ctx context.Context, obj runtime.Object, admit rest.ValidateObjectFunc, _ *metav1.CreateOptions) (runtime.Object, error) {
	review := obj.(*authenticationv1.TokenReview)
	if review.Spec.Token == "" {
		return nil, apierrors.NewBadRequest("spec.token: give the token to review")
	}
	if admit != nil {
		if err := admit(ctx, review.DeepCopy()); err != nil {
			return nil, err
		}
	}
	audiences := r.audiences
	if len(review.Spec.Audiences) > 0 {
		audiences = review.Spec.Audiences
	}
	cluster, _ := multicluster.ClusterFrom(ctx)
	resp, ok, err := r.tokens.AuthenticateToken(authenticator.WithAudiences(serviceaccount.Only(ctx, cluster), audiences), review.Spec.Token)
	switch {
	case err != nil:
		review.Status = authenticationv1.TokenReviewStatus{Error: unknownToken + ": " + err.Error()}
	case !ok || !belongs(resp.User, cluster):
		review.Status = authenticationv1.TokenReviewStatus{Error: unknownToken}
	default:
		u := resp.User
		review.Status = authenticationv1.TokenReviewStatus{Authenticated: true, Audiences: resp.Audiences, User: authenticationv1.UserInfo{
			Username: u.GetName(), UID: u.GetUID(), Groups: u.GetGroups(), Extra: map[string]authenticationv1.ExtraValue{},
		}}
		for key, values := range u.GetExtra() {
			review.Status.User.Extra[key] = values
		}
	}
	return review, nil
}

// belongs reports whether a cluster vouches for a user. Whoever asks goes by the
// name, and would take another workspace's ServiceAccount for the one of that
// name here. The shard's admin is no user of any workspace.
func belongs(u user.Info, cluster logicalcluster.Name) bool {
	if identity.IsShardAdmin(u) {
		return tree.IsSystem(cluster)
	}
	return !identity.In(u, cluster).Stranger
}
