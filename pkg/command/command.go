// Package command is the command line of the arbor program.
package command

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/server"
)

// Main runs the program and returns its exit code. A failure is one line on standard error.
func Main(args []string) int {
	root := &cobra.Command{
		Use:           "arbor",
		Short:         "A Kubernetes API server that holds a tree of isolated workspaces",
		Version:       server.KubernetesVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
	})
	root.AddCommand(newStart(), newShard(), newBackup(), newRestore())
	root.SetArgs(args)

	err := root.Execute()
	klog.Flush()
	if err != nil {
		fmt.Fprintf(os.Stderr, "arbor: %v\n", err)
		return 1
	}
	return 0
}
