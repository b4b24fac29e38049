package launch

import (
	"os"
	"path/filepath"
	"strconv"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/keyutil"
)

// KubeAPIServer is a kube-apiserver with RBAC and its default admission plugins. No controller manager runs beside it.
type KubeAPIServer struct {
	Process
	URL string

	certFile string
	ca       []byte
}

// NewKubeAPIServer prepares a server on the etcd at etcdURL that keeps its files in dir, and knows the given users as
// well as Admin, who is in system:masters. It does not start it.
func NewKubeAPIServer(dir, etcdURL string, users []User, flags ...string) (*KubeAPIServer, error) {
	port, err := FreePort()
	if err != nil {
		return nil, err
	}
	tokenFile := filepath.Join(dir, "kube-tokens.csv")
	admin := User{Name: Admin.Name, Groups: []string{"system:masters"}}
	if err := writeTokenFile(tokenFile, append([]User{admin}, users...)); err != nil {
		return nil, err
	}
	key, err := keyutil.MakeEllipticPrivateKeyPEM()
	if err != nil {
		return nil, err
	}
	keyFile := filepath.Join(dir, "service-account.key")
	if err := keyutil.WriteKey(keyFile, key); err != nil {
		return nil, err
	}
	url, certDir := "https://"+address(port), filepath.Join(dir, "kube-certs")
	return &KubeAPIServer{
		URL:      url,
		certFile: filepath.Join(certDir, "apiserver.crt"),
		Process: Process{
			Program: "kube-apiserver",
			Args: append([]string{
				"--etcd-servers=" + etcdURL,
				"--bind-address=" + loopback,
				"--advertise-address=" + loopback,
				// The other reconcilers refuse to advertise a loopback address.
				"--endpoint-reconciler-type=none",
				"--secure-port=" + strconv.Itoa(port),
				"--cert-dir=" + certDir,
				"--token-auth-file=" + tokenFile,
				"--authorization-mode=RBAC",
				"--service-account-issuer=" + url,
				"--service-account-key-file=" + keyFile,
				"--service-account-signing-key-file=" + keyFile,
				"--service-cluster-ip-range=10.0.0.0/24",
			}, flags...),
			LogFile:  filepath.Join(dir, "kube-apiserver.log"),
			ReadyURL: url + "/readyz",
		},
	}, nil
}

// Start runs the server, waits until it is ready, and reads its CA.
func (k *KubeAPIServer) Start() error {
	if err := k.Process.Start(); err != nil {
		return err
	}
	ca, err := os.ReadFile(k.certFile)
	if err != nil {
		k.Kill()
		return err
	}
	k.ca = ca
	return nil
}

// Config returns a configuration for user, without a client-side rate limit.
func (k *KubeAPIServer) Config(user User) *rest.Config {
	return clientConfig(k.URL, k.ca, user.BearerToken())
}
