package enroll

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
	certutil "k8s.io/client-go/util/cert"

	"arbor.dev/arbor/pkg/shard/credential"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const joinTimeout = 10 * time.Second

// Invitation is what a new shard needs to find the root shard and be let in. As
// a file it is a kubeconfig, whose context has the new shard's name.
type Invitation struct {
	Shard string
	Token string

	RootURL        string
	RootServerName string
	CA             []byte
}

// NewInvitation describes the way to the root shard.
func NewInvitation(shard, token string, root *corev1alpha1.Shard) *Invitation {
	return &Invitation{
		Shard: shard, Token: token,
		RootURL: root.Spec.BaseURL, RootServerName: credential.ServerName(root.Name), CA: []byte(root.Annotations[corev1alpha1.ShardCAAnnotationKey]),
	}
}

// Marshal returns the file's content.
func (i *Invitation) Marshal() ([]byte, error) {
	config := clientcmdapi.NewConfig()
	config.Clusters["root"] = &clientcmdapi.Cluster{Server: i.RootURL, TLSServerName: i.RootServerName, CertificateAuthorityData: i.CA}
	config.AuthInfos["invitation"] = &clientcmdapi.AuthInfo{Token: i.Token}
	config.Contexts[i.Shard] = &clientcmdapi.Context{Cluster: "root", AuthInfo: "invitation"}
	config.CurrentContext = i.Shard
	return clientcmd.Write(*config)
}

// ReadInvitation reads a file that Marshal wrote.
func ReadInvitation(path string) (*Invitation, error) {
	config, err := clientcmd.LoadFromFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the invitation: %w", err)
	}
	root, user := config.Clusters["root"], config.AuthInfos["invitation"]
	if root == nil || user == nil || config.CurrentContext == "" {
		return nil, fmt.Errorf("%s is not an invitation; make one with `arbor shard invite`", path)
	}
	return &Invitation{
		Shard: config.CurrentContext, Token: user.Token, RootURL: root.Server, RootServerName: root.TLSServerName, CA: root.CertificateAuthorityData,
	}, nil
}

// Join presents the invitation. Its errors are for the operator to read.
func (i *Invitation) Join(ctx context.Context, own *credential.Credential, a Application) (Grant, error) {
	roots, err := certutil.NewPoolFromBytes(i.CA)
	if err != nil {
		return Grant{}, fmt.Errorf("cannot join: the invitation's CA certificate is damaged: %w", err)
	}
	base, err := url.Parse(i.RootURL)
	if err != nil {
		return Grant{}, fmt.Errorf("cannot join: the invitation's server: %w", err)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS13, RootCAs: roots, ServerName: i.RootServerName}}
	defer transport.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()

	a.Invitation = i.Token
	if a.Proof, err = own.Prove(i.Token); err != nil {
		return Grant{}, err
	}
	grant, err := joinCall.CallURL(ctx, transport, base, a)
	var (
		untrusted *tls.CertificateVerificationError
		refusal   apierrors.APIStatus
	)
	switch {
	case err == nil:
		return grant, nil
	case errors.As(err, &untrusted):
		return grant, fmt.Errorf("cannot join: the server at %s has no certificate from the invitation's CA (%w); is the invitation for another installation?", base, untrusted.Err)
	case apierrors.IsUnauthorized(err):
		return grant, fmt.Errorf("cannot join as %s: %w; make a new invitation with `arbor shard invite`", i.Shard, err)
	case errors.As(err, &refusal):
		return grant, fmt.Errorf("cannot join as %s: %w", i.Shard, err)
	default:
		return grant, fmt.Errorf("cannot join: the root shard at %s does not answer: %w", base, err)
	}
}
