package provisioner

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	coreapply "k8s.io/client-go/applyconfigurations/core/v1"

	"arbor.dev/arbor/pkg/provisioner/release"
)

const pullSecretName = "arbor-registry"

var applyOptions = metav1.ApplyOptions{FieldManager: release.FieldManager, Force: true}

// furnish gives a namespace what its Environments share. That belongs to no release, and stays.
func (c *compute) furnish(ctx context.Context, namespace string) error {
	core, subdomain := c.kube.CoreV1(), c.options.subdomain
	_, err := core.Services(namespace).Get(ctx, subdomain, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		_, err = core.Services(namespace).Create(ctx, &corev1.Service{
			ObjectMeta: metav1.ObjectMeta{Name: subdomain},
			Spec: corev1.ServiceSpec{
				ClusterIP:                corev1.ClusterIPNone,
				Selector:                 map[string]string{subdomainLabel: subdomain},
				PublishNotReadyAddresses: true,
			},
		}, metav1.CreateOptions{})
	}
	if err != nil && !apierrors.IsAlreadyExists(err) {
		return err
	}
	if c.options.dockerConfig == nil {
		return nil
	}
	_, err = core.Secrets(namespace).Apply(ctx, coreapply.Secret(pullSecretName, namespace).
		WithType(corev1.SecretTypeDockerConfigJson).
		WithData(map[string][]byte{corev1.DockerConfigJsonKey: c.options.dockerConfig}), applyOptions)
	return err
}

// dockerConfig returns the content of the pull secret, or nil without credentials. No error repeats the password.
func dockerConfig(registry, passwordFile string) ([]byte, error) {
	at := strings.LastIndexByte(registry, '@')
	if at < 0 {
		if passwordFile != "" {
			return nil, errors.New("--registry-password-file needs --registry=USER@HOST")
		}
		return nil, nil
	}
	host := registry[at+1:]
	user, password, _ := strings.Cut(registry[:at], ":")
	if passwordFile != "" {
		if password != "" {
			return nil, errors.New("give the password in --registry or in --registry-password-file, not in both")
		}
		content, err := os.ReadFile(passwordFile)
		if err != nil {
			return nil, fmt.Errorf("--registry-password-file: %w", err)
		}
		password = strings.TrimRight(string(content), "\r\n")
	}
	if host == "" || user == "" || password == "" || strings.Contains(registry, "://") {
		return nil, errors.New("--registry must be HOST, USER:PASSWORD@HOST, or USER@HOST with --registry-password-file")
	}
	type auth struct {
		Username string `json:"username"`
		Password string `json:"password"`
		Auth     string `json:"auth"`
	}
	return json.Marshal(struct {
		Auths map[string]auth `json:"auths"`
	}{map[string]auth{host: {user, password, base64.StdEncoding.EncodeToString([]byte(user + ":" + password))}}})
}
