package command

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/shard/credential"
	"arbor.dev/arbor/pkg/shard/enroll"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

var errTaken = errors.New("already taken")

func newInvite(c *connection) *cobra.Command {
	var (
		output   string
		ttl      time.Duration
		ifNeeded bool
	)
	cmd := &cobra.Command{
		Use:     "invite NAME",
		Short:   "Write the file with which a new shard joins",
		Long:    "Write the file with which a new shard joins. It works once. Inviting a name again, before that shard has joined, ends the earlier invitation.",
		Example: "  arbor shard invite eu --kubeconfig admin.kubeconfig --output eu.kubeconfig\n  arbor start --join eu.kubeconfig --shard-labels region=eu",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if ttl < time.Second {
				return errors.New("--ttl must be at least 1s")
			}
			if output == "" {
				output = args[0] + ".kubeconfig"
			}
			if kept, err := enroll.ReadInvitation(output); ifNeeded && err == nil && kept.Shard == args[0] {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s already is an invitation for shard %s\n", output, args[0])
				return err
			}
			root, err := c.root()
			if err != nil {
				return err
			}
			expiry := time.Now().Add(ttl).UTC()
			err = writeInvitation(output, func() (*enroll.Invitation, error) { return invite(cmd.Context(), root, args[0], expiry) })
			if ifNeeded && errors.Is(err, errTaken) {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "shard %s has already joined\n", args[0])
			} else if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "Shard %s can join until %s, once:\n\n  arbor start --join %s\n", args[0], expiry.Format(time.RFC3339), output)
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "File to write. Defaults to NAME.kubeconfig.")
	cmd.Flags().DurationVar(&ttl, "ttl", time.Hour, "How long the invitation is valid.")
	cmd.Flags().BoolVar(&ifNeeded, "if-needed", false, "Do nothing if the file already is an invitation for this shard, or if the shard has joined. For scripts that run before each start.")
	return cmd
}

// writeInvitation makes sure of the file before anything changes on the server,
// and overwrites nothing but an invitation.
func writeInvitation(path string, create func() (*enroll.Invitation, error)) error {
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if _, err := enroll.ReadInvitation(path); err != nil {
			return fmt.Errorf("%s exists and is no invitation; choose another --output", path)
		}
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".invitation-*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	defer func() { _, _ = file.Close(), os.Remove(file.Name()) }()
	invitation, err := create()
	if err != nil {
		return err
	}
	data, err := invitation.Marshal()
	if err != nil {
		return err
	}
	if _, err := file.Write(data); err != nil {
		return err
	}
	return errors.Join(file.Close(), os.Rename(file.Name(), path))
}

func invite(ctx context.Context, root client.Cluster, name string, expiry time.Time) (*enroll.Invitation, error) {
	cluster, err := root.LogicalClusters().Get(ctx, corev1alpha1.LogicalClusterName, metav1.GetOptions{})
	if err != nil {
		return nil, err
	}
	rootShard, err := root.Shards().Get(ctx, cluster.Annotations[corev1alpha1.LogicalClusterShardAnnotationKey], metav1.GetOptions{})
	if err != nil {
		return nil, err
	}

	token := rand.Text()
	mark := func(s *corev1alpha1.Shard) *corev1alpha1.Shard {
		metav1.SetMetaDataAnnotation(&s.ObjectMeta, corev1alpha1.ShardInvitationAnnotationKey, credential.Digest([]byte(token)))
		metav1.SetMetaDataAnnotation(&s.ObjectMeta, corev1alpha1.ShardInvitationExpiryAnnotationKey, expiry.Format(time.RFC3339))
		return s
	}
	switch existing, getErr := root.Shards().Get(ctx, name, metav1.GetOptions{}); {
	case apierrors.IsNotFound(getErr):
		_, err = root.Shards().Create(ctx, mark(&corev1alpha1.Shard{ObjectMeta: metav1.ObjectMeta{Name: name}}), metav1.CreateOptions{})
	case getErr != nil:
		err = getErr
	case existing.Joined():
		err = fmt.Errorf("the name %s is %w by the shard at %s; choose another, or remove that shard first", name, errTaken, existing.Spec.BaseURL)
	default:
		_, err = root.Shards().Update(ctx, mark(existing), metav1.UpdateOptions{})
	}
	return enroll.NewInvitation(name, token, rootShard), err
}
