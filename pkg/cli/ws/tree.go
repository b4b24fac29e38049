package ws

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"text/tabwriter"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const parallelLists = 16

type treeOptions struct {
	flags   *kubeconfig.Flags
	depth   uint
	output  string
	full    bool
	timeout time.Duration
}

func newTreeCommand(flags *kubeconfig.Flags) *cobra.Command {
	o := &treeOptions{flags: flags}
	cmd := &cobra.Command{
		Use:               "tree [WORKSPACE]",
		Short:             "Show the workspaces below the current one, or below WORKSPACE",
		Args:              arguments(0, 1),
		ValidArgsFunction: completeWorkspaces(flags),
		RunE:              o.run,
	}
	cmd.Flags().UintVar(&o.depth, "depth", 0, "levels of children to show; 0 for all")
	cmd.Flags().StringVarP(&o.output, "output", "o", "text", "text or json")
	cmd.Flags().BoolVarP(&o.full, "full", "f", false, "show paths in place of names")
	addTimeoutFlag(cmd, &o.timeout, "your home to be made")
	completeFlag(cmd, "depth", cobra.NoFileCompletions)
	completeFlag(cmd, "output", cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

// node is a workspace in the tree, and the format of -o json.
type node struct {
	Name  string                               `json:"name"`
	Path  string                               `json:"path"`
	Type  string                               `json:"type,omitempty"`
	Phase corev1alpha1.LogicalClusterPhaseType `json:"phase,omitempty"`
	// Error says why the children could not be listed.
	Error    string  `json:"error,omitempty"`
	Children []*node `json:"children,omitempty"`
}

func (o *treeOptions) run(cmd *cobra.Command, args []string) error {
	if o.output != "text" && o.output != "json" {
		return fmt.Errorf("--output %q is not known; use text or json", o.output)
	}
	ctx, arg := cmd.Context(), "."
	if len(args) > 0 {
		arg = args[0]
	}
	s, err := connect(cmd, o.flags)
	if err != nil {
		return err
	}
	path, err := s.resolve(ctx, arg, o.timeout)
	if err != nil {
		return err
	}
	self, err := s.enter(ctx, path)
	if err != nil {
		return err
	}
	path = cmp.Or(self.path, path)

	top := &node{Name: path.Base(), Path: path.String(), Type: self.typeName, Phase: self.phase}
	w := &treeWalk{session: s, depth: o.depth, slots: make(chan struct{}, parallelLists)}
	w.fill(ctx, top, 1)
	w.running.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}

	if o.output == "json" {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		err = encoder.Encode(top)
	} else {
		err = printTree(cmd.OutOrStdout(), top, o.full)
	}
	if failed := w.failed.Load(); err == nil && failed > 0 {
		return fmt.Errorf("the tree is incomplete: %d of its lists failed", failed)
	}
	return err
}

// treeWalk lists a tree in parallel. Each node is written by one goroutine.
type treeWalk struct {
	session *session
	depth   uint
	slots   chan struct{}
	running sync.WaitGroup
	// failed counts errors other than a workspace being closed to the user or gone.
	failed atomic.Int64
}

// fill gives parent its children, which are on the given level, and starts on theirs.
func (w *treeWalk) fill(ctx context.Context, parent *node, level uint) {
	path := logicalcluster.NewPath(parent.Path)
	w.slots <- struct{}{}
	children, err := w.session.children(ctx, path)
	<-w.slots

	deleted := parent.Phase == corev1alpha1.LogicalClusterPhaseTerminating || parent.Phase == corev1alpha1.LogicalClusterPhaseDeleting
	switch {
	case err == nil:
	case closed(err) && deleted, apierrors.IsNotFound(err):
		parent.Error = "being deleted"
	case closed(err):
		parent.Error = "forbidden"
	default:
		parent.Error = terminal.Escape(err.Error())
		w.failed.Add(1)
	}

	for i := range children {
		ws := &children[i]
		child := &node{Name: ws.Name, Path: path.Join(ws.Name).String(), Type: typeOf(ws), Phase: phaseOf(ws)}
		parent.Children = append(parent.Children, child)
		opened := child.Phase != corev1alpha1.LogicalClusterPhaseScheduling && child.Phase != corev1alpha1.LogicalClusterPhaseInitializing
		if opened && level != w.depth {
			w.running.Go(func() { w.fill(ctx, child, level+1) })
		}
	}
	slices.SortFunc(parent.Children, func(a, b *node) int { return cmp.Compare(a.Name, b.Name) })
}

func printTree(out io.Writer, top *node, full bool) error {
	// The table holds all rows back until Flush, which reports the errors.
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintln(table, "WORKSPACE\tTYPE\tPHASE")
	var row func(n *node, branch, indent string)
	row = func(n *node, branch, indent string) {
		name, phase := n.Name, cmp.Or(string(n.Phase), "-")
		if full || n == top {
			name = n.Path
		}
		if n.Error != "" {
			phase += " (children not listed: " + n.Error + ")"
		}
		_, _ = fmt.Fprintf(table, "%s%s\t%s\t%s\n", branch, terminal.Escape(name), terminal.Escape(cmp.Or(n.Type, "-")), terminal.Escape(phase))
		for i, child := range n.Children {
			if i < len(n.Children)-1 {
				row(child, indent+"├── ", indent+"│   ")
			} else {
				row(child, indent+"└── ", indent+"    ")
			}
		}
	}
	row(top, "", "")
	return table.Flush()
}
