package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/client-go/tools/clientcmd"

	"arbor.dev/arbor/test/framework"
)

func kubeconfigText(t *testing.T, file string) string {
	t.Helper()
	content, err := os.ReadFile(file)
	framework.NoError(t, err, "read the kubeconfig")
	return string(content)
}

// wantKubectlAt checks the plugin's word, and that the server agrees with it.
func wantKubectlAt(t *testing.T, k *framework.Kubectl, path string) {
	t.Helper()
	framework.WantEqual(t, "kubectl ws .", k.Run("ws", ".", "--short"), path)
	framework.WantEqual(t, "the path that kubectl reaches",
		k.Run("get", "logicalcluster", "cluster", "-o", `jsonpath={.metadata.annotations.kcp\.io/path}`), path)
}

func TestPluginMoves(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	a := top.NewChild(t, "a")
	b := a.NewChild(t, "b")
	tree := top.NewChild(t, "tree")
	k := top.Kubectl(t, framework.Admin)

	framework.WantContains(t, k.Fail("ws", "-"), "no previous workspace")
	for _, step := range []struct{ args, want string }{
		{"a", a.Path},
		{"..", top.Path},
		{"a:b", b.Path},
		{"-", top.Path},
		{"-", b.Path},
		{"../../tree", tree.Path},
		{":", "root"},
		{top.Name + "/a/b/", b.Path},
		{top.Path, top.Path},
		{"use tree", tree.Path},
		{":" + b.ID, b.ID},
		{"..", a.Path},
		{":" + top.Path, top.Path},
	} {
		args := append([]string{"ws", "--short"}, strings.Fields(step.args)...)
		framework.WantEqual(t, "kubectl ws "+step.args, k.Run(args...), step.want)
	}
	framework.WantEqual(t, "output", k.Run("ws", "a"), "Current workspace is '"+a.Path+"' (type root:universal).")
	framework.WantEqual(t, "output", k.Run("ws", "current"), "Current workspace is '"+a.Path+"'.")
	wantKubectlAt(t, k, a.Path)
	framework.WantEqual(t, "the user's own context", k.Run("ws", "current", "--short", "--context", "test"), top.Path)
}

func TestPluginLeavesTheNamespaceBehind(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	top.NewChild(t, "a")
	k := top.Kubectl(t, framework.Admin)
	k.Run("create", "namespace", "apps")
	k.Run("config", "set-context", "--current", "--namespace=apps")

	for _, step := range []struct{ to, namespace string }{{"a", "default"}, {"-", "apps"}} {
		k.Run("ws", step.to)
		framework.WantEqual(t, "the namespace after kubectl ws "+step.to,
			k.Run("create", "configmap", "c", "-o", "jsonpath={.metadata.namespace}"), step.namespace)
	}
}

func TestPluginFailedMoves(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	top.NewChild(t, "billing")
	top.NewChild(t, "open").Grant(t, framework.Bob)
	top.Grant(t, framework.Bob)
	top.GrantRules(t, framework.Alice, framework.Rule("tenancy.kcp.io", "workspaces", "list"))

	for _, tc := range []struct {
		user      framework.User
		arg, want string
	}{
		{framework.Admin, "biling", "did you mean billing?"},
		{framework.Admin, "Billing", "did you mean billing?"},
		{framework.Admin, "biling:eu", top.Path + ":biling does not exist; did you mean billing?"},
		{framework.Admin, "a\x1b[2J", `a\x1b[2J does not exist`},
		{framework.Admin, ":*", "is not a workspace path"},
		{framework.Admin, "../..", "root has no parent"},
		{framework.Alice, "billing", "you have no access"},
		// Bob may not list, so he gets the same answer for both, and no names.
		{framework.Bob, "biling", ":biling does not exist, or you have no access to it\n"},
		{framework.Bob, "billing", ":billing does not exist, or you have no access to it\n"},
		{framework.User{Token: "wrong"}, "billing", "does not accept your credentials"},
	} {
		k := top.Kubectl(t, tc.user)
		before := kubeconfigText(t, k.Kubeconfig)
		framework.WantContains(t, k.Fail("ws", tc.arg), tc.want)
		framework.WantEqual(t, "the kubeconfig after kubectl ws "+tc.arg, kubeconfigText(t, k.Kubeconfig), before)
	}

	// Access alone is enough to move.
	framework.WantEqual(t, "Bob's move", top.Kubectl(t, framework.Bob).Run("ws", "open", "--short"), top.Path+":open")
}

func TestPluginHonoursKubectlsFlags(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	a := top.NewChild(t, "a")
	// The default kubeconfig is for root; the other is for top, but with a user who cannot get in.
	k := top.Server.Root().Kubectl(t, framework.Admin)
	untouched := kubeconfigText(t, k.Kubeconfig)
	other := top.Kubectl(t, framework.Dave)
	other.Run("config", "unset", "current-context")
	token := top.Config(framework.Admin).BearerToken

	for _, args := range [][]string{
		{"ws", "tree"}, {"ws", "a"}, {"ws", "use", "a"}, {"ws", "create", "b"}, {"create", "workspace", "c"},
	} {
		args = append(args, "--kubeconfig", other.Kubeconfig, "--context", "test")
		k.Fail(args...)
		k.Run(append(args, "--token", token)...)
	}
	k.Run("ws", "create-context", "saved", "--kubeconfig", other.Kubeconfig, "--context", "test")
	framework.WantEqual(t, "the saved context", other.Run("ws", ".", "--short"), top.Path)
	framework.WantEqual(t, "the move", k.Run("ws", "current", "--short", "--kubeconfig", other.Kubeconfig, "--context", "workspace.kcp.io/current"), a.Path)
	framework.WantEqual(t, "the default kubeconfig", kubeconfigText(t, k.Kubeconfig), untouched)
	if strings.Contains(kubeconfigText(t, other.Kubeconfig), token) {
		t.Error("--token was saved")
	}
}

func TestPluginWithSeveralWindowsFiles(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	a := top.NewChild(t, "a")
	k := top.Kubectl(t, framework.Admin)
	fromWindows := func(text string) string { return "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") }

	// The CA is a file beside the second kubeconfig, in another directory than the first.
	config, err := clientcmd.LoadFromFile(k.Kubeconfig)
	framework.NoError(t, err, "load the kubeconfig")
	cluster := config.Clusters["test"]
	k.WriteFile("arbor/ca.crt", string(cluster.CertificateAuthorityData))
	cluster.CertificateAuthority, cluster.CertificateAuthorityData = "ca.crt", nil
	content, err := clientcmd.Write(*config)
	framework.NoError(t, err, "encode the kubeconfig")
	second := k.WriteFile("arbor/config", fromWindows(string(content)))
	first := k.WriteFile("mine/config", fromWindows(`
clusters: [{name: other, cluster: {server: "https://other.invalid"}}]
contexts: [{name: other, context: {cluster: other}}]
`))
	k = k.WithEnv("KUBECONFIG=" + first + string(filepath.ListSeparator) + second)

	k.Run("ws", "a")
	wantKubectlAt(t, k, a.Path)
	k.Run("ws", "-")
	wantKubectlAt(t, k, top.Path)
	framework.WantEqual(t, "contexts", strings.Fields(k.Run("config", "get-contexts", "-o", "name")),
		[]string{"other", "test", "workspace.kcp.io/current", "workspace.kcp.io/previous"})
	framework.WantEqual(t, "the second file", kubeconfigText(t, second), fromWindows(string(content)))
}

func TestPluginCreateContext(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	a := top.NewChild(t, "a")
	k := top.Kubectl(t, framework.Admin)

	k.Run("ws", "a")
	k.Run("ws", "create-context")
	framework.WantEqual(t, "the current context", k.Run("config", "current-context"), a.Path)
	k.Run("ws", "..")
	framework.WantContains(t, k.Fail("ws", "create-context", a.Path), "already exists", "--overwrite")
	framework.WantContains(t, k.Fail("ws", "create-context", "workspace.kcp.io/current", "--overwrite"), "every move")
	k.Run("config", "use-context", a.Path)
	wantKubectlAt(t, k, a.Path)

	k.Run("ws", "create-context", "test", "--overwrite")
	framework.WantEqual(t, "the overwritten context", k.Run("ws", ".", "--short", "--context", "test"), a.Path)
}

func TestPluginGoesHome(t *testing.T) {
	t.Parallel()
	user := framework.NewUser(t)
	k := framework.Shared(t).Root().Kubectl(t, user)

	home := k.Run("ws", "~", "--short")
	if !strings.HasPrefix(home, "root:users:") || !strings.HasSuffix(home, ":"+user.Name) {
		t.Fatalf("the home of %s is %s", user.Name, home)
	}
	k.Run("create", "workspace", "notes")
	wantKubectlAt(t, k, home)

	// A shell turns an unquoted ~ into the home directory.
	for args, want := range map[string]string{
		"": home, k.Home: home, "~:notes": home + ":notes", k.Home + ":notes": home + ":notes", k.Home + "/notes": home + ":notes",
	} {
		k.Run("ws", ":")
		framework.WantEqual(t, "kubectl ws "+args, k.Run(append([]string{"ws", "--short"}, strings.Fields(args)...)...), want)
	}

	k.Run("ws", ":user:"+user.Name)
	k.Run("ws", "notes")
	wantKubectlAt(t, k, home+":notes")
}

func TestPluginWaitsForASlowHome(t *testing.T) {
	t.Parallel()
	root := framework.StartServer(t).Root()
	root.Kubectl(t, framework.Admin).Run("patch", "workspacetype", "home", "--type=merge", "-p", `{"spec":{"initializer":true}}`)
	k := root.Kubectl(t, framework.Alice)
	before := kubeconfigText(t, k.Kubeconfig)

	framework.Eventually(t, "the plugin names the initializer of the home", func() error {
		got := k.Fail("ws", "--timeout", "8s")
		if !strings.Contains(got, "Waiting: your home workspace") || !strings.Contains(got, "root:home") {
			return errors.New(got)
		}
		return nil
	})
	framework.WantEqual(t, "the kubeconfig", kubeconfigText(t, k.Kubeconfig), before)
}
