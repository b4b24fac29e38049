package ws

import (
	"github.com/spf13/cobra"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

func newCurrentCommand(flags *kubeconfig.Flags) *cobra.Command {
	var short bool
	cmd := &cobra.Command{
		Use:               "current",
		Short:             "Print the current workspace, without asking the server",
		Args:              arguments(0, 0),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, _ []string) error { return printCurrent(cmd, flags, short) },
	}
	addShortFlag(cmd, &short)
	return cmd
}

func addShortFlag(cmd *cobra.Command, short *bool) {
	cmd.Flags().BoolVar(short, "short", false, "print only the path")
}

// printCurrent runs in shell prompts, so it reads the kubeconfig and does nothing else.
func printCurrent(cmd *cobra.Command, flags *kubeconfig.Flags, short bool) error {
	config, err := flags.Load()
	if err != nil {
		return err
	}
	place, err := config.Active()
	if err != nil {
		return err
	}
	if _, err := pathOf(place); err != nil {
		return err
	}
	return printPlace(cmd, place, description{}, short)
}

func printPlace(cmd *cobra.Command, place kubeconfig.Place, self description, short bool) error {
	out, path := cmd.OutOrStdout(), place.Path()
	switch {
	case short:
		return terminal.Linef(out, "%s", path)
	case path.Empty():
		return terminal.Linef(out, "Current server is %s, outside any workspace.", place.Server())
	case self.typeName == "":
		return terminal.Linef(out, "Current workspace is '%s'.", path)
	case self.phase != corev1alpha1.LogicalClusterPhaseReady:
		return terminal.Linef(out, "Current workspace is '%s' (type %s, %s).", path, self.typeName, self.phase)
	default:
		return terminal.Linef(out, "Current workspace is '%s' (type %s).", path, self.typeName)
	}
}
