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
	"sync/atomic"

	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"arbor.dev/arbor/pkg/rootdir"
)

const (
	// AdminTokensFile is in the root directory.
	AdminTokensFile = "admin-tokens.json"

	// minAdminTokenLength keeps a damaged file from yielding a token that could be guessed.
	minAdminTokenLength = 26
)

var (
	kcpAdmin   = &user.DefaultInfo{Name: "kcp-admin", Groups: []string{"system:kcp:admin"}}
	shardAdmin = &user.DefaultInfo{Name: "shard-admin", Groups: []string{user.SystemPrivilegedGroup}}
)

// AdminTokens are the bearer tokens of admin.kubeconfig.
type AdminTokens struct {
	dir    *rootdir.Dir
	stored atomic.Pointer[storedAdminTokens]
}

type storedAdminTokens struct {
	KCPAdmin   string `json:"kcp-admin"`
	ShardAdmin string `json:"shard-admin"`
}

// LoadOrCreateAdminTokens returns the tokens kept in dir, making them on first use.
func LoadOrCreateAdminTokens(dir *rootdir.Dir) (*AdminTokens, error) {
	path := dir.Path(AdminTokensFile)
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
	t := &AdminTokens{dir: dir}
	t.stored.Store(&stored)
	return t, nil
}

func createAdminTokens(dir *rootdir.Dir) (*AdminTokens, error) {
	t := &AdminTokens{dir: dir}
	return t, t.save(storedAdminTokens{KCPAdmin: rand.Text(), ShardAdmin: rand.Text()})
}

func (t *AdminTokens) save(stored storedAdminTokens) error {
	data, err := json.Marshal(stored)
	if err != nil {
		return err
	}
	if err := t.dir.WriteFile(AdminTokensFile, append(data, '\n')); err != nil {
		return err
	}
	t.stored.Store(&stored)
	return nil
}

// KCPAdmin is kcp-admin's token.
func (t *AdminTokens) KCPAdmin() string { return t.stored.Load().KCPAdmin }

// AdoptKCPAdmin takes the root shard's token for kcp-admin, so that it holds on
// every shard. If that has none, this shard stops accepting the one that it had.
func (t *AdminTokens) AdoptKCPAdmin(token string) error {
	if len(token) < minAdminTokenLength {
		token = rand.Text()
	}
	return t.save(storedAdminTokens{KCPAdmin: token, ShardAdmin: t.stored.Load().ShardAdmin})
}

// Authenticator accepts shard-admin's token, and kcp-admin's if withKCPAdmin is set.
func (t *AdminTokens) Authenticator(withKCPAdmin bool) authenticator.Token {
	return authenticator.TokenFunc(func(_ context.Context, token string) (*authenticator.Response, bool, error) {
		switch {
		case subtle.ConstantTimeCompare([]byte(token), []byte(t.stored.Load().ShardAdmin)) == 1:
			return &authenticator.Response{User: shardAdmin}, true, nil
		case withKCPAdmin && subtle.ConstantTimeCompare([]byte(token), []byte(t.KCPAdmin())) == 1:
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
	add("system:admin", "/clusters/system:admin", shardAdmin.Name, t.stored.Load().ShardAdmin)
	add("shard-base", "", shardAdmin.Name, t.stored.Load().ShardAdmin)
	config.CurrentContext = "shard-base"
	if withKCPAdmin {
		add("root", "/clusters/root", kcpAdmin.Name, t.KCPAdmin())
		add("base", "", kcpAdmin.Name, t.KCPAdmin())
		config.CurrentContext = "root"
	}
	return clientcmd.Write(*config)
}
