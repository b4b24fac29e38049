package ws

import (
	"bufio"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	"arbor.dev/arbor/pkg/transfer"
)

type exportOptions struct {
	flags   *kubeconfig.Flags
	output  string
	partial bool
	timeout time.Duration
}

func newExportCommand(flags *kubeconfig.Flags) *cobra.Command {
	o := &exportOptions{flags: flags}
	cmd := &cobra.Command{
		Use:               "export [WORKSPACE]",
		Short:             "Write the current workspace, or WORKSPACE, and all below it to a file",
		Example:           "  kubectl ws export :root:acme:web --output web.export",
		Args:              arguments(0, 1),
		ValidArgsFunction: completeWorkspaces(flags),
		RunE:              o.run,
	}
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "file to write; by default NAME.export")
	cmd.Flags().BoolVar(&o.partial, "partial", false, "leave out what you may not read, resources that are not served and children that are not ready, with a warning")
	addTimeoutFlag(cmd, &o.timeout, "your home to be made")
	return cmd
}

func (o *exportOptions) run(cmd *cobra.Command, args []string) error {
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
	if _, err := s.enter(ctx, path); err != nil {
		return err
	}
	if o.output == "" {
		o.output = path.Base() + ".export"
	}

	progress := terminal.NewProgress(s.stderr)
	server, err := s.transferServer(progress)
	if err != nil {
		return err
	}
	var contents *transfer.Contents
	err = archive.Save(o.output, archive.Export, func(file *os.File) (err error) {
		out := bufio.NewWriter(file)
		if contents, err = (&transfer.Exporter{Server: server, Partial: o.partial}).Export(ctx, path, out); err != nil {
			return err
		}
		return out.Flush()
	})
	if progress.Clear(); err != nil {
		return fmt.Errorf("cannot export %s: %w", path, err)
	}
	return terminal.Linef(cmd.OutOrStdout(), "Exported %s (%s) to %s. The file holds its Secrets.", contents.Path, tally(contents), o.output)
}

func (s *session) transferServer(progress *terminal.Progress) (transfer.Server, error) {
	config, err := s.config.RESTConfig(s.place)
	if err != nil {
		return transfer.Server{}, err
	}
	config.QPS, config.WarningHandler = -1, warnings{s.stderr}
	return transfer.Server{Config: config, Progress: progress.Show, Warn: func(text string) {
		progress.Clear()
		_ = terminal.Linef(s.stderr, "Warning: %s", text)
	}}, nil
}

func tally(contents *transfer.Contents) string {
	if contents.Workspaces == 1 {
		return fmt.Sprintf("%d objects", contents.Objects)
	}
	return fmt.Sprintf("%d objects in %d workspaces", contents.Objects, contents.Workspaces)
}
