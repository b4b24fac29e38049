package serviceaccount

import (
	"context"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	jose "gopkg.in/go-jose/go-jose.v2"
	"gopkg.in/go-jose/go-jose.v2/jwt"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/uuid"
	"k8s.io/apiserver/pkg/audit"
	"k8s.io/apiserver/pkg/authentication/serviceaccount"
)

// secretIssuer is the iss of tokens that are kept in Secrets. As in Kubernetes
// it is fixed, since they never expire and so could not outwait a change.
const secretIssuer = "kubernetes/serviceaccount"

// Subject is whom a token stands for, in the shape of Kubernetes' private claim.
type Subject struct {
	Cluster   logicalcluster.Name `json:"clusterName"`
	Namespace string              `json:"namespace"`
	Account   Object              `json:"serviceaccount"`
	// Secret is what the token is bound to, if anything.
	Secret *Object `json:"secret,omitempty"`
}

// Object is one object in the subject's namespace, and no successor of it.
type Object struct {
	Name string    `json:"name"`
	UID  types.UID `json:"uid"`
}

type claims struct {
	jwt.Claims
	For Subject `json:"kubernetes.io"`
}

// Issuer signs tokens.
type Issuer struct {
	// Name is the iss claim.
	Name string
	Key  *SigningKey
}

// Issue signs a token that expires.
func (i *Issuer) Issue(ctx context.Context, subject Subject, audiences []string, lifetime time.Duration) (token string, expires time.Time, err error) {
	now := time.Now().Truncate(time.Second)
	expires = now.Add(lifetime)
	id := string(uuid.NewUUID())
	audit.AddAuditAnnotation(ctx, serviceaccount.IssuedCredentialIDAuditAnnotationKey, credentialID(id))
	token, err = i.sign(ctx, subject, jwt.Claims{
		Issuer: i.Name, Audience: audiences, ID: id,
		IssuedAt: jwt.NewNumericDate(now), NotBefore: jwt.NewNumericDate(now), Expiry: jwt.NewNumericDate(expires),
	})
	return token, expires, err
}

// IssueForSecret signs a token that is good for as long as the subject's Secret holds it.
func (i *Issuer) IssueForSecret(ctx context.Context, subject Subject) (string, error) {
	return i.sign(ctx, subject, jwt.Claims{Issuer: secretIssuer})
}

func (i *Issuer) sign(ctx context.Context, subject Subject, public jwt.Claims) (string, error) {
	key, err := i.Key.loadOrCreate(ctx)
	if err != nil {
		return "", err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil)
	if err != nil {
		return "", err
	}
	public.Subject = serviceaccount.MakeUsername(subject.Namespace, subject.Account.Name)
	return jwt.Signed(signer).Claims(claims{Claims: public, For: subject}).CompactSerialize()
}

// credentialID is how audit events name a token.
func credentialID(jti string) string {
	if jti == "" {
		return ""
	}
	return "JTI=" + jti
}
