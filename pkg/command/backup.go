package command

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"arbor.dev/arbor/pkg/archive"
	"arbor.dev/arbor/pkg/backup"
	"arbor.dev/arbor/sdk/client"
)

// shardAdminContext is the context of admin.kubeconfig that has the shard's admin.
const shardAdminContext = "shard-base"

func newBackup() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy a running shard, with its keys, to a file",
		Long: "Copy a running shard, as it is at one moment and with its keys, to a file. It takes the shard's own admin:\n" +
			"without --context, the context " + shardAdminContext + " is used if there is one. Keep the file as secret as the root directory.",
		Example: "  arbor backup monday.backup --kubeconfig .arbor/admin.kubeconfig",
		Args:    oneFile,
	}
	c := newConnection(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		config, err := c.shardAdmin()
		if err != nil {
			return fmt.Errorf("%w; name the shard's admin.kubeconfig with --kubeconfig", err)
		}
		// Ending through the context removes the unfinished file.
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		var summary backup.Summary
		err = archive.Save(args[0], archive.Backup, func(file *os.File) error {
			size, err := download(ctx, config, file)
			if err != nil {
				return err
			}
			received, err := archive.NewReader(file, size, archive.Backup)
			if err == nil {
				summary, err = backup.Check(received)
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("no backup was written: %w", err)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s to %s. It holds the shard's keys: keep it secret.\n", summary, args[0])
		return err
	}
	return cmd
}

func oneFile(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("name one file; usage: %s", cmd.UseLine())
	}
	return nil
}

func (c *connection) shardAdmin() (*rest.Config, error) {
	raw, err := c.rules.Load()
	if err != nil {
		return nil, err
	}
	overrides := c.overrides
	if overrides.CurrentContext == "" && raw.Contexts[shardAdminContext] != nil {
		overrides.CurrentContext = shardAdminContext
	}
	return clientcmd.NewDefaultClientConfig(*raw, &overrides).ClientConfig()
}

func download(ctx context.Context, config *rest.Config, out io.Writer) (int64, error) {
	httpClient, err := rest.HTTPClientFor(config)
	if err != nil {
		return 0, err
	}
	base, _ := client.SplitURL(config.Host)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, base+backup.Path, nil)
	if err != nil {
		return 0, err
	}
	resp, err := httpClient.Do(req)
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		var status metav1.Status
		_ = json.NewDecoder(io.LimitReader(resp.Body, 1<<16)).Decode(&status) // A proxy may answer with anything.
		return 0, fmt.Errorf("%s answers %s (%q); a backup takes the context %s of that shard's admin.kubeconfig", base, resp.Status, status.Message, shardAdminContext)
	}
	size, err := io.Copy(out, resp.Body)
	if cause := resp.Trailer.Get(backup.ErrorTrailer); err == nil && cause != "" {
		err = errors.New(cause)
	}
	return size, err
}
