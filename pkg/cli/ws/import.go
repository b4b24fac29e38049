package ws

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	"arbor.dev/arbor/pkg/transfer"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

// shownFailures keeps one cause, which can fail a thousand objects, from filling the screen.
const shownFailures = 20

type importOptions struct {
	flags    *kubeconfig.Flags
	name     string
	typeName string
	timeout  time.Duration
}

func newImportCommand(flags *kubeconfig.Flags) *cobra.Command {
	o := &importOptions{flags: flags}
	cmd := &cobra.Command{
		Use:     "import FILE",
		Short:   "Recreate an exported workspace, and all below it, as a child of the current one",
		Example: "  kubectl ws import web.export --name web-staging",
		Args:    arguments(1, 1),
		RunE:    o.run,
	}
	cmd.Flags().StringVar(&o.name, "name", "", "name of the new workspace; by default the one that it had")
	cmd.Flags().StringVar(&o.typeName, "type", "", "its type, as NAME or PATH:NAME; by default the one that it had")
	addTimeoutFlag(cmd, &o.timeout, "each workspace to be ready")
	completeFlag(cmd, "name", cobra.NoFileCompletions)
	completeFlag(cmd, "type", completeTypes(flags))
	return cmd
}

func (o *importOptions) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	file, err := archive.Open(args[0], archive.Export)
	if err != nil {
		return fmt.Errorf("cannot import %s: %w", args[0], err)
	}
	defer file.Close()
	contents, err := transfer.Inspect(file.Reader)
	if err != nil {
		return fmt.Errorf("cannot import %s: %w", args[0], err)
	}
	wanted, err := (&createOptions{typeName: o.typeName}).workspace(cmp.Or(o.name, contents.Path.Base()))
	if err != nil {
		return err
	}
	s, err := connect(cmd, o.flags)
	if err != nil {
		return err
	}
	parent, err := s.here(ctx)
	if err != nil {
		return err
	}
	// References between the imported workspaces are written as paths from root, not from an ID.
	self, err := s.enter(ctx, parent)
	if err != nil {
		return err
	}

	progress := terminal.NewProgress(s.stderr)
	importer := &transfer.Importer{
		Parent: cmp.Or(self.path, parent), Name: wanted.Name, Type: logicalcluster.NewPath(typeOf(wanted)),
		Await: func(ctx context.Context, parent logicalcluster.Path, name string, uid types.UID) error {
			return s.awaitReady(ctx, parent, &tenancyv1alpha1.Workspace{ObjectMeta: metav1.ObjectMeta{Name: name, UID: uid}}, true, o.timeout)
		},
	}
	if importer.Server, err = s.transferServer(progress); err != nil {
		return err
	}
	err = importer.Import(ctx, file.Reader, contents)
	progress.Clear()

	path := importer.Parent.Join(importer.Name)
	if unfinished, ok := errors.AsType[*transfer.UnfinishedError](err); ok {
		for _, failure := range unfinished.Failures[:min(len(unfinished.Failures), shownFailures)] {
			_ = terminal.Linef(s.stderr, "Failed: %s", failure)
		}
		return fmt.Errorf("the import into %s is unfinished, with %d of %d objects written: %w. A workspace gets its quotas, policies and webhooks only when the rest is there. "+
			"Run the same command again to continue, or delete the workspace", path, unfinished.Written, contents.Objects, err)
	} else if err != nil {
		return fmt.Errorf("cannot import %s as %s: %w", args[0], path, err)
	}
	return terminal.Linef(cmd.OutOrStdout(), "Imported %s (%s) as %s.", contents.Path, tally(contents), path)
}
