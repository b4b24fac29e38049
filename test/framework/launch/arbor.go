package launch

import (
	"fmt"
	"path/filepath"
	"strconv"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

// The identities that Arbor makes for itself. Their tokens come from its admin.kubeconfig.
var (
	Admin      = User{Name: "kcp-admin"}
	ShardAdmin = User{Name: "shard-admin"}
)

// Arbor is one `arbor start`.
type Arbor struct {
	Process
	// URL has no path.
	URL           string
	Port          int
	RootDirectory string

	ca              []byte
	adminToken      string
	shardAdminToken string
}

// NewArbor prepares a server that keeps its files in dir and knows the given users. It does not start it.
func NewArbor(dir string, users []User, flags ...string) (*Arbor, error) {
	port, err := FreePort()
	if err != nil {
		return nil, err
	}
	tokenFile := filepath.Join(dir, "tokens.csv")
	if err := writeTokenFile(tokenFile, users); err != nil {
		return nil, err
	}
	a := &Arbor{URL: "https://" + address(port), Port: port, RootDirectory: filepath.Join(dir, "root")}
	a.Process = Process{
		Program: "arbor",
		Args: append([]string{
			"start",
			"--root-directory=" + a.RootDirectory,
			"--secure-port=" + strconv.Itoa(port),
			"--token-auth-file=" + tokenFile,
		}, flags...),
		LogFile:  filepath.Join(dir, "arbor.log"),
		ReadyURL: a.URL + "/readyz",
	}
	return a, nil
}

// Start runs the server, waits until it is ready, and reads its CA and its admins' tokens.
func (a *Arbor) Start() error {
	if err := a.Process.Start(); err != nil {
		return err
	}
	if err := a.readKubeconfig(); err != nil {
		a.Kill()
		return err
	}
	return nil
}

// AdminKubeconfig returns the path of the kubeconfig that the server writes.
func (a *Arbor) AdminKubeconfig() string {
	return filepath.Join(a.RootDirectory, "admin.kubeconfig")
}

func (a *Arbor) readKubeconfig() error {
	config, err := clientcmd.LoadFromFile(a.AdminKubeconfig())
	if err != nil {
		return fmt.Errorf("arbor is ready, but its kubeconfig is not: %w", err)
	}
	token := func(contextName string) string {
		context := config.Contexts[contextName]
		if context == nil || config.Clusters[context.Cluster] == nil || config.AuthInfos[context.AuthInfo] == nil {
			return ""
		}
		a.ca = config.Clusters[context.Cluster].CertificateAuthorityData
		return config.AuthInfos[context.AuthInfo].Token
	}
	a.adminToken, a.shardAdminToken = token("base"), token("shard-base")
	return nil
}

// Config returns a configuration, without a client-side rate limit, for user in the workspace at path. With an empty
// path it points at the server's base URL.
func (a *Arbor) Config(user User, path string) *rest.Config {
	url := a.URL
	if path != "" {
		url += "/clusters/" + path
	}
	token := user.BearerToken()
	switch {
	case user.Token != "":
	case user.Name == Admin.Name:
		token = a.adminToken
	case user.Name == ShardAdmin.Name:
		token = a.shardAdminToken
	}
	return clientConfig(url, a.ca, token)
}
