package command

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

const requestTimeout = 30 * time.Second

// connection is the flags that say which installation a command is for.
type connection struct {
	rules     *clientcmd.ClientConfigLoadingRules
	overrides clientcmd.ConfigOverrides
}

func newConnection(cmd *cobra.Command) *connection {
	c := &connection{rules: clientcmd.NewDefaultClientConfigLoadingRules()}
	cmd.PersistentFlags().StringVar(&c.rules.ExplicitPath, "kubeconfig", "", "Kubeconfig of an administrator, such as .arbor/admin.kubeconfig. Defaults as for kubectl.")
	cmd.PersistentFlags().StringVar(&c.overrides.CurrentContext, "context", "", "Context of the kubeconfig to use.")
	return c
}

// root is a client for the root workspace, wherever the context points.
func (c *connection) root() (client.Cluster, error) {
	config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(c.rules, &c.overrides).ClientConfig()
	if err != nil {
		return client.Cluster{}, fmt.Errorf("%w; name an administrator's kubeconfig with --kubeconfig", err)
	}
	config.Timeout = requestTimeout
	all, err := client.New(config)
	if err != nil {
		return client.Cluster{}, err
	}
	return all.Cluster(tree.Root.Path()), nil
}

func newShard() *cobra.Command {
	cmd := &cobra.Command{Use: "shard", Short: "Add, cordon and remove shards"}
	c := newConnection(cmd)
	action := func(use, short, done string, act func(context.Context, client.Cluster, string) error) *cobra.Command {
		return &cobra.Command{Use: use + " NAME", Short: short, Args: cobra.ExactArgs(1), RunE: func(cmd *cobra.Command, args []string) error {
			root, err := c.root()
			if err != nil {
				return err
			}
			if err := act(cmd.Context(), root, args[0]); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "shard %s %s\n", args[0], done)
			return err
		}}
	}
	cmd.AddCommand(
		newInvite(c),
		action("cordon", "Keep new workspaces off a shard", "cordoned", func(ctx context.Context, root client.Cluster, name string) error {
			return setCordon(ctx, root, name, true)
		}),
		action("uncordon", "Let a shard take new workspaces again", "uncordoned", func(ctx context.Context, root client.Cluster, name string) error {
			return setCordon(ctx, root, name, false)
		}),
		action("remove", "Remove a shard that holds no workspaces, and revoke its credentials", "removed", removeShard),
	)
	return cmd
}

func setCordon(ctx context.Context, root client.Cluster, name string, cordoned bool) error {
	var patch struct {
		Metadata struct {
			Annotations map[string]*string `json:"annotations"`
		} `json:"metadata"`
	}
	patch.Metadata.Annotations = map[string]*string{corev1alpha1.ShardUnschedulableAnnotationKey: nil}
	if cordoned {
		patch.Metadata.Annotations[corev1alpha1.ShardUnschedulableAnnotationKey] = ptr.To("true")
	}
	data, err := json.Marshal(patch)
	if err == nil {
		_, err = root.Shards().Patch(ctx, name, types.MergePatchType, data, metav1.PatchOptions{})
	}
	return err
}

// removeShard cordons first, as the server demands, and undoes that if the shard has to stay.
func removeShard(ctx context.Context, root client.Cluster, name string) error {
	s, err := root.Shards().Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return err
	}
	if err := setCordon(ctx, root, name, true); err != nil {
		return err
	}
	err = root.Shards().Delete(ctx, name, *metav1.NewPreconditionDeleteOptions(string(s.UID)))
	if apierrors.IsForbidden(err) && !s.Cordoned() {
		if undoErr := setCordon(ctx, root, name, false); undoErr != nil {
			return fmt.Errorf("%w; it was left cordoned: %w", err, undoErr)
		}
	}
	return err
}
