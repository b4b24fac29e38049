package command

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/backup"
	"arbor.dev/arbor/pkg/server"
)

func newRestore() *cobra.Command {
	directory := server.NewOptions().RootDirectory
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Make a new root directory from a backup",
		Long: "Make a new root directory from a backup. A shard that is started there has the backup's objects and keys,\n" +
			"in an embedded etcd, and clients that were watching list again.",
		Example: "  arbor restore monday.backup --root-directory restored\n  arbor start --root-directory restored",
		Args:    oneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := archive.Open(args[0], archive.Backup)
			if err != nil {
				return fmt.Errorf("cannot restore %s: %w", args[0], err)
			}
			defer file.Close()
			// Ending through the context removes what was written.
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			summary, err := backup.Restore(ctx, file.Reader, directory)
			if err != nil {
				return fmt.Errorf("cannot restore %s: %w", args[0], err)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Restored %s to %s. Start it there with the flags that it had, but without --etcd-servers.\n", summary, directory)
			return err
		},
	}
	cmd.Flags().StringVar(&directory, "root-directory", directory, "Directory to make. It must be new or empty.")
	return cmd
}
