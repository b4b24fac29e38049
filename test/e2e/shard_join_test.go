package e2e

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	certutil "k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"

	"arbor.dev/arbor/test/framework"
)

// newShardCA writes an operator's CA, and returns the flags that name it.
func newShardCA(t *testing.T, name string) (certFile string, flags []string) {
	t.Helper()
	keyPEM, err := keyutil.MakeEllipticPrivateKeyPEM()
	framework.NoError(t, err, "make a key")
	key, err := keyutil.ParsePrivateKeyPEM(keyPEM)
	framework.NoError(t, err, "read the key")
	cert, err := certutil.NewSelfSignedCACert(certutil.Config{CommonName: name}, key.(crypto.Signer))
	framework.NoError(t, err, "make a CA")
	certPEM, err := certutil.EncodeCertificates(cert)
	framework.NoError(t, err, "encode the CA")
	certFile, keyFile := filepath.Join(t.TempDir(), "ca.crt"), filepath.Join(t.TempDir(), "ca.key")
	framework.NoError(t, errors.Join(certutil.WriteCert(certFile, certPEM), keyutil.WriteKey(keyFile, keyPEM)), "write the CA")
	return certFile, []string{"--shard-ca-cert-file=" + certFile, "--shard-ca-key-file=" + keyFile}
}

// withShardCredentials is a client of server that presents a shard's certificate.
func withShardCredentials(server, shard *framework.PrivateServer) *rest.Config {
	config, dir := server.Config(framework.Anonymous), shard.Process().RootDirectory
	config.CertFile, config.KeyFile = filepath.Join(dir, "shard.crt"), filepath.Join(dir, "shard.key")
	return config
}

func servedShardCertificate(t *testing.T, shard *framework.PrivateServer) *x509.Certificate {
	t.Helper()
	roots, err := certutil.NewPoolFromBytes(shard.Config(framework.Anonymous).CAData)
	framework.NoError(t, err, "read the CA")
	conn, err := tls.Dial("tcp", strings.TrimPrefix(shard.URL(), "https://"), &tls.Config{RootCAs: roots})
	framework.NoError(t, err, "connect to %s", shard.Name())
	defer func() { _ = conn.Close() }()
	return conn.ConnectionState().PeerCertificates[0]
}

var shardHeartbeat = framework.Request{Method: http.MethodPost, Path: "/internal/heartbeat", Body: "{}"}

func TestShardInvitations(t *testing.T) {
	t.Parallel()
	root, dir := framework.StartServer(t), t.TempDir()
	invite := func(name string, flags ...string) string {
		file := filepath.Join(dir, framework.UniqueName(t))
		framework.WantContains(t, mustShardCommand(t, root, append([]string{"invite", name, "--output", file}, flags...)...), "arbor start --join "+file)
		return file
	}
	join := func(file string) []string { return []string{"--join=" + file} }
	brief := invite("late", "--ttl=1s")
	replaced, invitation := invite("eu"), invite("eu")
	waitForShardRow(t, root, "eu", "Invited 0")

	stranger := framework.NewServer(t)
	wantShardStartRefused(t, stranger, join(replaced), "does not know this invitation", "arbor shard invite")
	wantShardStartRefused(t, stranger, append(join(invitation), "--shard-name=us"), "--shard-name is us", "shard eu")

	foreign, err := clientcmd.LoadFromFile(invitation)
	framework.NoError(t, err, "read the invitation")
	otherCA, _ := newShardCA(t, "another installation")
	foreign.Clusters["root"].CertificateAuthorityData, err = os.ReadFile(otherCA)
	framework.NoError(t, errors.Join(err, clientcmd.WriteToFile(*foreign, filepath.Join(dir, "foreign"))), "write an invitation with another CA")
	wantShardStartRefused(t, stranger, join(filepath.Join(dir, "foreign")), "no certificate from the invitation's CA")

	// Once a shard says that it is ready, root lists it so and places workspaces on it.
	eu := framework.StartServer(t, framework.Flags("--join", invitation, "--shard-labels", "region=eu"))
	framework.WantEqual(t, "the new shard's condition", string(shardObject(t, root, "eu").Status.Conditions[0].Status), "True")
	created, err := root.Root().CreateChild(t, "first", framework.Selecting(map[string]string{"region": "eu"}))
	framework.NoError(t, err, "create a workspace")
	framework.WantEqual(t, "its shard", created.Annotations["core.kcp.io/shard"], "eu")
	ws := root.Root().WaitForChild(t, "first")

	wantShardStartRefused(t, stranger, join(invitation), "already used", eu.URL())
	wantShardRefusal(t, shardCommand(t, root, "invite", "eu"), "eu is already taken", eu.URL())
	wantShardRefusal(t, shardCommand(t, root, "invite", "root"), "root is already taken")
	framework.WantContains(t, mustShardCommand(t, root, "invite", "eu", "--if-needed"), "already joined")
	framework.Eventually(t, "the brief invitation expires", func() error {
		expiry, err := time.Parse(time.RFC3339, shardObject(t, root, "late").Annotations["shard.arbor.dev/invitation-expires"])
		if err == nil && !time.Now().After(expiry) {
			err = fmt.Errorf("it holds until %s", expiry)
		}
		return err
	})
	wantShardStartRefused(t, stranger, join(brief), "expired at")

	root.Kill()
	eu.Restart(t)
	putConfigMap(t, ws.Via(eu.Server), "alone", "x")
	framework.WantContains(t, mustShardCommand(t, root, "invite", "eu", "--if-needed", "--output", invitation), "already is an invitation")

	// A shard renews whenever the root shard comes up, as it does twice a day.
	before := servedShardCertificate(t, eu)
	root.Start(t)
	framework.Eventually(t, "eu serves a new certificate", func() error {
		if servedShardCertificate(t, eu).Equal(before) {
			return errors.New("it has the old one")
		}
		return nil
	})
	framework.WantEqual(t, "ConfigMaps through root", marksIn(t, ws), map[string]string{"alone": "x"})

	oldAdmin := framework.User{Token: root.Config(framework.Admin).BearerToken}
	framework.NoError(t, os.Remove(filepath.Join(root.Process().RootDirectory, "admin-tokens.json")), "remove the admins' tokens")
	root.Restart(t)
	framework.Eventually(t, "eu drops the admin's old token", func() error {
		if code := ws.Via(eu.Server).Do(t, oldAdmin, framework.Request{Path: configMapsPath}).Code; code != http.StatusUnauthorized {
			return fmt.Errorf("it answers %d", code)
		}
		return nil
	})
	ws.Via(eu.Server).Do(t, framework.User{Token: root.Config(framework.Admin).BearerToken}, framework.Request{Path: configMapsPath}).WantCode(t, http.StatusOK)

	// A shard that has lost its data must not found an installation of its own.
	eu.Stop(t)
	framework.NoError(t, os.RemoveAll(filepath.Join(eu.Process().RootDirectory, "etcd")), "remove eu's data")
	wantShardStartRefused(t, eu, []string{"--join="}, "certificate of shard eu but none of its data")
}

func TestShardRemovalWithAnOperatorsCA(t *testing.T) {
	t.Parallel()
	caFile, caFlags := newShardCA(t, "operator")
	// The same CA signs for users here, which must not make a user of a shard.
	root := framework.StartServer(t, framework.Flags(caFlags...), framework.Flags("--client-ca-file="+caFile))
	eu, us := root.StartShard(t, "eu"), root.StartShard(t, "us")
	for _, shard := range []*framework.PrivateServer{root, eu} {
		framework.WantEqual(t, "issuer at "+shard.Name(), servedShardCertificate(t, shard).Issuer.CommonName, "operator")
	}
	framework.Do(t, withShardCredentials(root, eu), framework.Request{Path: "/clusters/root/api"}).WantCode(t, http.StatusUnauthorized)

	ws := root.Root().NewChild(t, "tenant", framework.OnShard("eu"))
	wantShardRefusal(t, shardCommand(t, root, "remove", "eu"), "still holds 1 workspace")
	wantShardRefusal(t, shardCommand(t, root, "remove", "root"), "holds the root workspace")
	waitForShardRow(t, root, "eu", "Ready 1")
	framework.WantContains(t, root.Root().Kubectl(t, framework.Admin).Fail("delete", "shard", "us"), "cordon it first")

	// The shard dies at once, so that no heartbeat need have counted its workspace.
	last := ws.NewChild(t, "last", framework.OnShard("us"))
	us.Kill()
	wantShardRefusal(t, shardCommand(t, root, "remove", "us"), "us is down and still holds 1 workspace")
	us.Start(t)
	last.Delete(t)
	us.Kill()
	for _, server := range []*framework.PrivateServer{root, eu} {
		framework.Do(t, withShardCredentials(server, us), shardHeartbeat).WantCode(t, http.StatusOK)
	}
	mustShardCommand(t, root, "remove", "us")
	for _, server := range []*framework.PrivateServer{root, eu} {
		framework.Eventually(t, server.Name()+" refuses the removed shard", func() error {
			if code := framework.Do(t, withShardCredentials(server, us), shardHeartbeat).Code; code != http.StatusUnauthorized {
				return fmt.Errorf("it answers %d", code)
			}
			return nil
		})
	}
	result := framework.Run(t, "arbor", us.Process().Args...)
	framework.WantContains(t, result.Stderr, "shard us was removed")
	framework.WantEqual(t, "what the removed shard announces", result.Stdout, "")

	// The name is free again, and the old key is not the new shard's.
	successor := root.StartShard(t, "us")
	framework.Do(t, withShardCredentials(root, successor), shardHeartbeat).WantCode(t, http.StatusOK)
	framework.Do(t, withShardCredentials(root, us), shardHeartbeat).WantCode(t, http.StatusUnauthorized)

	root.Stop(t)
	_, otherFlags := newShardCA(t, "other")
	wantShardStartRefused(t, root, otherFlags, `trust the CA "operator"`)
	wantShardStartRefused(t, root, []string{"--shard-ca-cert-file=", "--shard-ca-key-file="}, "has an operator's CA")
}

func TestShardsMoveToNewAddresses(t *testing.T) {
	t.Parallel()
	root := framework.StartServer(t)
	eu := root.StartShard(t, "eu")
	ws := root.Root().NewChild(t, "tenant", framework.OnShard("eu"))
	move := func(shard *framework.PrivateServer) {
		process, port := shard.Process(), framework.FreePort(t)
		process.URL = fmt.Sprintf("https://127.0.0.1:%d", port)
		process.ReadyURL = process.URL + "/readyz"
		shard.Restart(t, fmt.Sprintf("--secure-port=%d", port))
	}

	move(eu)
	putConfigMap(t, ws, "through-root", "x")
	framework.Eventually(t, "the Workspace shows the new address", func() error {
		if got := workspaceObject(t, ws).Spec.URL; got != eu.URL()+"/clusters/root:tenant" {
			return fmt.Errorf("it has %s", got)
		}
		return nil
	})

	move(root)
	framework.WantEqual(t, "root's address, read through eu", shardObject(t, eu, "root").Spec.BaseURL, root.URL())
}

func TestShardThatNobodyReachesSaysSo(t *testing.T) {
	t.Parallel()
	root := framework.StartServer(t)
	wrong := fmt.Sprintf("https://127.0.0.1:%d", framework.FreePort(t))
	eu := root.StartShard(t, "eu", framework.Flags("--shard-base-url="+wrong))
	framework.WantContains(t, eu.Log(), "shard root does not reach this one", "--shard-base-url")
	waitForShardRow(t, root, "eu", "NotReady 0")
	framework.WantContains(t, shardObject(t, root, "eu").Status.Conditions[0].Message, wrong)

	eu.Restart(t, "--shard-base-url=")
	framework.WantEqual(t, "its condition after the repair", string(shardObject(t, root, "eu").Status.Conditions[0].Status), "True")
}
