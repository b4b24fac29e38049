package authn

import (
	"os"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/client-go/tools/clientcmd"

	"arbor.dev/arbor/pkg/rootdir"
)

func newRootDir(t *testing.T) *rootdir.Dir {
	dir, err := rootdir.Open(t.TempDir())
	must(t, err)
	t.Cleanup(dir.Close)
	return dir
}

func adminTokens(t *testing.T, dir *rootdir.Dir) *AdminTokens {
	tokens, err := LoadOrCreateAdminTokens(dir)
	must(t, err)
	return tokens
}

func TestKubeconfigWorksAfterARestart(t *testing.T) {
	const (
		kcp   = " kcp-admin [system:kcp:admin]"
		shard = " shard-admin [system:masters]"
	)
	for withKCPAdmin, want := range map[bool]map[string]string{
		true: {
			"root (current)": "https://host:1/clusters/root" + kcp,
			"base":           "https://host:1" + kcp,
			"system:admin":   "https://host:1/clusters/system:admin" + shard,
			"shard-base":     "https://host:1" + shard,
		},
		false: {
			"system:admin":         "https://host:1/clusters/system:admin" + shard,
			"shard-base (current)": "https://host:1" + shard,
		},
	} {
		dir := newRootDir(t)
		data, err := adminTokens(t, dir).Kubeconfig("https://host:1/", []byte("the CA"), withKCPAdmin)
		must(t, err)
		config, err := clientcmd.Load(data)
		must(t, err)
		restarted := adminTokens(t, dir).Authenticator(withKCPAdmin)
		got := map[string]string{}
		for name, context := range config.Contexts {
			cluster := config.Clusters[context.Cluster]
			if name == config.CurrentContext {
				name += " (current)"
			}
			got[name] = cluster.Server + " " + describe(restarted.AuthenticateToken(t.Context(), config.AuthInfos[context.AuthInfo].Token))
			if string(cluster.CertificateAuthorityData) != "the CA" {
				t.Errorf("context %s lacks the CA", name)
			}
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("contexts (-want +got):\n%s", diff)
		}
		if len(config.AuthInfos) != len(want)/2 {
			t.Errorf("%d users for %d contexts", len(config.AuthInfos), len(want))
		}
	}
}

func TestAdminTokensThatAreRefused(t *testing.T) {
	tokens := adminTokens(t, newRootDir(t))
	for name, token := range map[string]string{
		"empty":                         "",
		"a prefix":                      tokens.stored.Load().ShardAdmin[:10],
		"another shard's":               adminTokens(t, newRootDir(t)).stored.Load().ShardAdmin,
		"kcp-admin without the battery": tokens.KCPAdmin(),
	} {
		if got := describe(tokens.Authenticator(false).AuthenticateToken(t.Context(), token)); got != refused {
			t.Errorf("%s: stands for %s", name, got)
		}
	}
}

func TestDamagedAdminTokensAreReportedAndKept(t *testing.T) {
	for _, content := range []string{"", "{}", `{"kcp-admin":"a","shard-admin":"b"}`} {
		dir := newRootDir(t)
		must(t, dir.WriteFile(AdminTokensFile, []byte(content)))
		_, err := LoadOrCreateAdminTokens(dir)
		wantOneLine(t, err, dir.Path(AdminTokensFile), "damaged")
		if kept, err := os.ReadFile(dir.Path(AdminTokensFile)); err != nil || string(kept) != content {
			t.Errorf("%q became %q (error %v)", content, kept, err)
		}
	}
}
