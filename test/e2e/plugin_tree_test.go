package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1alpha1 "github.com/kcp-dev/sdk/apis/core/v1alpha1"

	"arbor.dev/arbor/test/framework"
)

func TestPluginTree(t *testing.T) {
	t.Parallel()
	list := framework.Rule("tenancy.kcp.io", "workspaces", "list")
	top := framework.NewWorkspace(t)
	top.GrantRules(t, framework.Alice, list)
	top.NewChild(t, "closed").NewChild(t, "secret")
	leaving := top.NewChild(t, "leaving")
	open := top.NewChild(t, "open")
	open.GrantRules(t, framework.Alice, list)
	open.NewChild(t, "inner").GrantRules(t, framework.Alice, list)
	defineStuckType(t, top)
	_, err := top.CreateChild(t, "slow", framework.OfType(top.Path, "stuck"))
	framework.NoError(t, err, "create slow")
	top.WaitForPhase(t, "slow", corev1alpha1.LogicalClusterPhaseInitializing)
	leaving.Kubectl(t, framework.Admin).Apply(`{apiVersion: v1, kind: ConfigMap, metadata: {name: held, finalizers: [example.com/hold]}}`)
	top.Kubectl(t, framework.Admin).Run("delete", "workspace", "leaving", "--wait=false")
	top.WaitForPhase(t, "leaving", corev1alpha1.LogicalClusterPhaseDeleting)

	k := top.Kubectl(t, framework.Alice)
	rows := func(args ...string) []string {
		var rows []string
		for line := range strings.Lines(k.Run(append([]string{"ws", "tree"}, args...)...)) {
			rows = append(rows, strings.Join(strings.Fields(line), " "))
		}
		// The heading and the top.
		return rows[2:]
	}
	framework.WantEqual(t, "the tree", rows(), []string{
		"├── closed root:universal Ready (children not listed: forbidden)",
		"├── leaving root:universal Deleting (children not listed: being deleted)",
		"├── open root:universal Ready",
		"│ └── inner root:universal Ready",
		"└── slow " + top.Path + ":stuck Initializing",
	})
	framework.WantEqual(t, "rows at depth 1", len(rows("--depth", "1")), 4)
	framework.WantEqual(t, "a subtree", rows("open", "--full"), []string{"└── " + open.Path + ":inner root:universal Ready"})

	type node struct {
		Name, Path, Type, Phase, Error string
		Children                       []node
	}
	var got node
	output := top.Kubectl(t, framework.Admin).Run("ws", "tree", "open", "-o", "json")
	framework.NoError(t, json.Unmarshal([]byte(output), &got), "decode %s", output)
	framework.WantEqual(t, "JSON", got, node{
		Name: "open", Path: open.Path, Type: "root:universal", Phase: "Ready",
		Children: []node{{Name: "inner", Path: open.Path + ":inner", Type: "root:universal", Phase: "Ready"}},
	})
}

func TestPluginCompletion(t *testing.T) {
	t.Parallel()
	top := framework.NewWorkspace(t)
	top.NewChild(t, "web").NewChild(t, "api")
	top.NewChild(t, "wiki")
	defineStuckType(t, top)
	k := top.Kubectl(t, framework.Admin)

	dir := t.TempDir()
	for _, name := range []string{"kubectl-ws", "kubectl_complete-ws"} {
		framework.NoError(t, os.Symlink(framework.Program(t, "kubectl-ws"), filepath.Join(dir, name)), "link %s", name)
	}
	k = k.WithEnv("PATH=" + dir)

	for line, want := range map[string][]string{
		"ws w":                   {"web", "wiki"},
		"ws use web:":            {"web:api"},
		"ws tree web/a":          {"web/api"},
		"ws " + top.Path + ":wi": {top.Path + ":wiki"},
		"ws :r":                  {":root"},
		"ws nowhere:":            nil,
		"ws web w":               nil,
		"ws --context t":         {"test"},
		"ws create x --type st":  {"stuck"},
		"ws create x --type org": {"organization"},
	} {
		got := strings.Fields(k.Run(append([]string{"__complete"}, strings.Fields(line)...)...))
		// The last word is a directive for the shell.
		framework.WantEqual(t, "completions of "+line, got[:len(got)-1], want)
	}
}
