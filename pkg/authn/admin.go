package authn

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"arbor.dev/arbor/pkg/rootdir"
)

const (
	adminTokensFile = "admin-tokens.json"

	// minAdminTokenLength keeps a damaged file from yielding a token that could be guessed.
	minAdminTokenLength = 26
)

var (
	kcpAdmin   = &user.DefaultInfo{Name: "kcp-admin", Groups: []string{"system:kcp:admin"}}
	shardAdmin = &user.DefaultInfo{Name: "shard-admin", Groups: []string{user.SystemPrivilegedGroup}}
)

// AdminTokens are the bearer tokens of admin.kubeconfig.
type AdminTokens struct {
	stored storedAdminTokens
}

type storedAdminTokens struct {
	KCPAdmin   string `json:"kcp-admin"`
	ShardAdmin string `json:"shard-admin"`
}

// LoadOrCreateAdminTokens returns the tokens kept in dir, making them on first use.
func LoadOrCreateAdminTokens(dir *rootdir.Dir) (*AdminTokens, error) {
	path := dir.Path(adminTokensFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return createAdminTokens(dir)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the admin tokens: %w", err)
	}
	var stored storedAdminTokens
	if json.Unmarshal(data, &stored) != nil || min(len(stored.KCPAdmin), len(stored.ShardAdmin)) < minAdminTokenLength || stored.KCPAdmin == stored.ShardAdmin {
		return nil, fmt.Errorf("%s is damaged; restore it from a backup, or remove it for new tokens, which ends every copy of admin.kubeconfig", path)
	}
	return &AdminTokens{stored: stored}, nil
}

func createAdminTokens(dir *rootdir.Dir) (*AdminTokens, error) {
	stored := storedAdminTokens{KCPAdmin: rand.Text(), ShardAdmin: rand.Text()}
	data, err := json.Marshal(stored)
	if err != nil {
		return nil, err
	}
	if err := dir.WriteFile(adminTokensFile, append(data, '\n')); err != nil {
		return nil, err
	}
	return &AdminTokens{stored: stored}, nil
}

// Authenticator accepts shard-admin's token, and kcp-admin's if withKCPAdmin is set.
func (t *AdminTokens) Authenticator(withKCPAdmin bool) authenticator.Token {
	return authenticator.TokenFunc(func(_ context.Context, token string) (*authenticator.Response, bool, error) {
		switch {
		case subtle.ConstantTimeCompare([]byte(token), []byte(t.stored.ShardAdmin)) == 1:
			return &authenticator.Response{User: shardAdmin}, true, nil
		case withKCPAdmin && subtle.ConstantTimeCompare([]byte(token), []byte(t.stored.KCPAdmin)) == 1:
			return &authenticator.Response{User: kcpAdmin}, true, nil
		}
		return nil, false, nil
	})
}

// Kubeconfig returns admin.kubeconfig for a server at baseURL. Its current context is root, or
// shard-base if there is no kcp-admin.
func (t *AdminTokens) Kubeconfig(baseURL string, caPEM []byte, withKCPAdmin bool) ([]byte, error) {
	config := clientcmdapi.NewConfig()
	add := func(name, path, userName, token string) {
		config.Clusters[name] = &clientcmdapi.Cluster{Server: strings.TrimSuffix(baseURL, "/") + path, CertificateAuthorityData: caPEM}
		config.AuthInfos[userName] = &clientcmdapi.AuthInfo{Token: token}
		config.Contexts[name] = &clientcmdapi.Context{Cluster: name, AuthInfo: userName}
	}
	add("system:admin", "/clusters/system:admin", shardAdmin.Name, t.stored.ShardAdmin)
	add("shard-base", "", shardAdmin.Name, t.stored.ShardAdmin)
	config.CurrentContext = "shard-base"
	if withKCPAdmin {
		add("root", "/clusters/root", kcpAdmin.Name, t.stored.KCPAdmin)
		add("base", "", kcpAdmin.Name, t.stored.KCPAdmin)
		config.CurrentContext = "root"
	}
	return clientcmd.Write(*config)
}
