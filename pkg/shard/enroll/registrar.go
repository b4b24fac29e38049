// Package enroll makes shards members and keeps them so. A shard joins once,
// with an invitation. From then on it registers at each start and twice a day,
// which updates its Shard object and renews its certificate.
package enroll

import (
	"bytes"
	"context"
	"crypto/subtle"
	"crypto/x509"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	certutil "k8s.io/client-go/util/cert"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/pki"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/shard/credential"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// flagLabelsKey lists the labels that came from --shard-labels, so that one
// dropped from the flag goes, and one added through the API stays.
const flagLabelsKey = "shard.arbor.dev/flag-labels"

// Application is what a shard says of itself.
type Application struct {
	Name      string                 `json:"name"`
	PublicKey []byte                 `json:"publicKey"`
	Spec      corev1alpha1.ShardSpec `json:"spec"`
	Labels    map[string]string      `json:"labels,omitempty"`
	Capacity  int64                  `json:"capacity"`
	// BindAddress goes into the certificate, beside the hosts of the URLs.
	BindAddress string `json:"bindAddress"`
	// KeepSpec leaves the registered URLs, which are another replica's, as they are.
	KeepSpec bool `json:"keepSpec,omitempty"`
	// Invitation is the token, when joining, and Proof the key's signature of it.
	Invitation string `json:"invitation,omitempty"`
	Proof      []byte `json:"proof,omitempty"`
}

// Grant is the root shard's answer.
type Grant struct {
	Certificate []byte `json:"certificate"`
	// AdminToken is kcp-admin's, which holds on every shard. It is empty if there is no such user.
	AdminToken string              `json:"adminToken,omitempty"`
	Root       *corev1alpha1.Shard `json:"root"`
}

var (
	joinCall     = peer.Method[Application, Grant]{Name: "join", Open: true}
	registerCall = peer.Method[Application, Grant]{Name: "register"}

	errUnknownInvitation = apierrors.NewUnauthorized("the root shard does not know this invitation: it was replaced, or its shard was removed")
)

// Registrar is the root shard's side.
type Registrar struct {
	Self       string
	CA         *pki.CA
	Shards     *registry.Store[*corev1alpha1.Shard]
	AdminToken string
}

// Serve answers other shards.
func (r *Registrar) Serve(peers *peer.Set) {
	joinCall.Serve(peers, func(ctx context.Context, _ string, a Application) (Grant, error) {
		if len(validation.IsDNS1123Label(a.Name)) > 0 {
			return Grant{}, errUnknownInvitation
		}
		grant, err := r.admit(ctx, a, func(s *corev1alpha1.Shard) error { return checkInvitation(s, a, time.Now()) })
		if apierrors.IsNotFound(err) {
			err = errUnknownInvitation
		}
		return grant, err
	})
	registerCall.Serve(peers, func(ctx context.Context, caller string, a Application) (Grant, error) {
		return r.admit(ctx, a, func(s *corev1alpha1.Shard) error {
			if caller != s.Name || !hasKey(s, a.PublicKey) {
				return apierrors.NewBadRequest("a shard can register only itself, and with the key that it joined with")
			}
			return nil
		})
	})
}

func hasKey(s *corev1alpha1.Shard, public []byte) bool {
	return s.Annotations[corev1alpha1.ShardKeyAnnotationKey] == credential.Digest(public)
}

// checkInvitation ties an invitation to the first key that uses it. That key may
// use it again, since the answer to the first try may have been lost. The
// public key is no secret, so it counts only with the proof.
func checkInvitation(s *corev1alpha1.Shard, a Application, now time.Time) error {
	if subtle.ConstantTimeCompare([]byte(s.Annotations[corev1alpha1.ShardInvitationAnnotationKey]), []byte(credential.Digest([]byte(a.Invitation)))) != 1 {
		return errUnknownInvitation
	}
	expiry, _ := time.Parse(time.RFC3339, s.Annotations[corev1alpha1.ShardInvitationExpiryAnnotationKey])
	proved := credential.Verify(a.PublicKey, a.Invitation, a.Proof)
	switch {
	case s.Joined() && (!proved || !hasKey(s, a.PublicKey)):
		return apierrors.NewUnauthorized(fmt.Sprintf("the invitation was already used: shard %s has joined from %s", s.Name, s.Spec.BaseURL))
	case !proved:
		return apierrors.NewBadRequest("the application is not signed with its key")
	case !s.Joined() && now.After(expiry):
		return apierrors.NewUnauthorized(fmt.Sprintf("the invitation expired at %s", expiry.Format(time.RFC3339)))
	}
	return nil
}

// RegisterSelf is registration for the root shard.
func (r *Registrar) RegisterSelf(ctx context.Context, a Application) (Grant, error) {
	if err := r.Shards.Ensure(ctx, tree.Root, &corev1alpha1.Shard{ObjectMeta: metav1.ObjectMeta{Name: a.Name}, Spec: a.Spec}); err != nil {
		return Grant{}, err
	}
	return r.admit(ctx, a, func(s *corev1alpha1.Shard) error {
		metav1.SetMetaDataAnnotation(&s.ObjectMeta, corev1alpha1.ShardCAAnnotationKey, string(r.CA.Bundle()))
		return nil
	})
}

// CheckCA refuses a CA that the shards which have joined do not trust. They
// could never learn of it, since they hear only from a root shard that they trust.
func (r *Registrar) CheckCA(members []*corev1alpha1.Shard) error {
	i := slices.IndexFunc(members, func(s *corev1alpha1.Shard) bool { return s.Name == r.Self })
	if i < 0 || len(members) == 1 {
		return nil
	}
	trusted, err := certutil.ParseCertsPEM([]byte(members[i].Annotations[corev1alpha1.ShardCAAnnotationKey]))
	if err != nil {
		return fmt.Errorf("the CA recorded in shard %s: %w", r.Self, err)
	}
	offered, err := certutil.ParseCertsPEM(r.CA.Bundle())
	if err != nil {
		return err
	}
	if !bytes.Equal(trusted[0].RawSubjectPublicKeyInfo, offered[0].RawSubjectPublicKeyInfo) || !bytes.Equal(trusted[0].RawSubject, offered[0].RawSubject) {
		return fmt.Errorf("the other shards trust the CA %q, and this is another; start with that CA's key and subject again", trusted[0].Subject.CommonName)
	}
	return nil
}

func (r *Registrar) admit(ctx context.Context, a Application, check func(*corev1alpha1.Shard) error) (Grant, error) {
	grant := Grant{AdminToken: r.AdminToken}
	_, err := r.Shards.Update(ctx, keyspace.Ref{Cluster: tree.Root, Name: a.Name}, func(s *corev1alpha1.Shard) (err error) {
		if err := check(s); err != nil {
			return err
		}
		if grant.Certificate, err = r.certify(a); err != nil {
			return err
		}
		a.describe(s)
		return nil
	})
	if err != nil {
		return Grant{}, err
	}
	grant.Root, err = r.Shards.Get(ctx, keyspace.Ref{Cluster: tree.Root, Name: r.Self})
	return grant, err
}

func (r *Registrar) certify(a Application) ([]byte, error) {
	public, err := x509.ParsePKIXPublicKey(a.PublicKey)
	if err != nil {
		return nil, apierrors.NewBadRequest("the shard's public key: " + err.Error())
	}
	hosts := []string{a.BindAddress}
	for _, text := range []string{a.Spec.BaseURL, a.Spec.ExternalURL} {
		u, err := url.Parse(text)
		if err != nil {
			return nil, apierrors.NewBadRequest(err.Error())
		}
		hosts = append(hosts, u.Hostname())
	}
	for _, host := range hosts {
		if strings.HasSuffix(strings.ToLower(strings.TrimSuffix(host, ".")), credential.Domain) {
			return nil, apierrors.NewBadRequest(fmt.Sprintf("the host %s is reserved for shards to know each other by", host))
		}
	}
	return r.CA.Certify(public, credential.NamePrefix+a.Name, append(hosts, credential.ServerName(a.Name)))
}

func (a Application) describe(s *corev1alpha1.Shard) {
	if !a.KeepSpec || !s.Joined() {
		s.Spec = a.Spec
	}
	s.Status.Capacity = corev1.ResourceList{corev1alpha1.ShardCapacityWorkspaces: *resource.NewQuantity(a.Capacity, resource.DecimalSI)}
	for key := range strings.SplitSeq(s.Annotations[flagLabelsKey], ",") {
		delete(s.Labels, key)
	}
	for key, value := range a.Labels {
		metav1.SetMetaDataLabel(&s.ObjectMeta, key, value)
	}
	metav1.SetMetaDataLabel(&s.ObjectMeta, corev1alpha1.ShardNameLabel, s.Name)
	metav1.SetMetaDataAnnotation(&s.ObjectMeta, flagLabelsKey, strings.Join(slices.Sorted(maps.Keys(a.Labels)), ","))
	metav1.SetMetaDataAnnotation(&s.ObjectMeta, corev1alpha1.ShardKeyAnnotationKey, credential.Digest(a.PublicKey))
}
