// Package ws is the kubectl plugins "kubectl ws" and "kubectl create workspace".
//
// Each subcommand is one file with a constructor that [NewCommand] lists. It
// calls connect for a session, and writes through package terminal.
package ws

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
)

// NewCommand returns "kubectl ws".
func NewCommand() *cobra.Command {
	flags := &kubeconfig.Flags{}
	cmd := newUseCommand(flags)
	cmd.Use = "kubectl-ws [WORKSPACE]"
	cmd.Short = "Move through the tree of workspaces, as cd moves through directories"
	cmd.AddCommand(
		newUseCommand(flags),
		newCurrentCommand(flags),
		newTreeCommand(flags),
		newTemplatesCommand(flags),
		newCreateCommand(flags),
		newCreateContextCommand(flags),
		newBindCommand(flags),
		newSchemaCommand(),
		newExportCommand(flags),
		newImportCommand(flags),
	)
	return plugin(cmd, "kubectl ws", flags)
}

// NewCreateWorkspaceCommand returns "kubectl create workspace".
func NewCreateWorkspaceCommand() *cobra.Command {
	flags := &kubeconfig.Flags{}
	cmd := newCreateCommand(flags)
	cmd.Use = "kubectl-create-workspace NAME"
	// As a subcommand, "completion" would be a name that no workspace can be given.
	cmd.CompletionOptions.DisableDefaultCmd = true
	return plugin(cmd, "kubectl create workspace", flags)
}

func plugin(cmd *cobra.Command, name string, flags *kubeconfig.Flags) *cobra.Command {
	cmd.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: name}
	cmd.SilenceErrors, cmd.SilenceUsage = true, true
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	flags.AddTo(cmd.PersistentFlags())
	completeFlag(cmd, "context", completeContexts(flags))
	return cmd
}

// Run runs a plugin on the process's arguments and returns its exit code.
//
// kubectl completes a plugin's arguments by running kubectl_complete-<plugin>, so
// under such a name, given by a link, the program prints completions.
func Run(cmd *cobra.Command) int {
	if strings.HasPrefix(filepath.Base(os.Args[0]), "kubectl_complete-") {
		cmd.SetArgs(append([]string{cobra.ShellCompRequestCmd}, os.Args[1:]...))
	}
	// Ending through the context releases the kubeconfig's lock.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := cmd.ExecuteContext(ctx); err != nil {
		_ = terminal.Linef(cmd.ErrOrStderr(), "error: %v", err)
		return 1
	}
	return 0
}

// arguments accepts from least to most arguments, and shows the usage otherwise.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("an argument is missing; usage: %s", cmd.UseLine())
		case len(args) > most:
			return fmt.Errorf("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}
