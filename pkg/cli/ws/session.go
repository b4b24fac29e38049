package ws

import (
	"context"
	"fmt"
	"io"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
	"arbor.dev/arbor/sdk/client"
)

// session is a command's view of the server, from one place in the kubeconfig.
type session struct {
	config *kubeconfig.Config
	place  kubeconfig.Place
	client *client.Client
	stderr io.Writer
}

// connect returns a session at the active context. It makes no request.
func connect(cmd *cobra.Command, flags *kubeconfig.Flags) (*session, error) {
	config, err := flags.Load()
	if err != nil {
		return nil, err
	}
	place, err := config.Active()
	if err != nil {
		return nil, err
	}
	return newSession(config, place, cmd.ErrOrStderr())
}

func newSession(config *kubeconfig.Config, place kubeconfig.Place, stderr io.Writer) (*session, error) {
	restConfig, err := config.RESTConfig(place)
	if err != nil {
		return nil, fmt.Errorf("context %q: %w", place.Context(), err)
	}
	// The commands bound their own parallelism and polling.
	restConfig.QPS = -1
	restConfig.WarningHandler = warnings{stderr}
	c, err := client.New(restConfig)
	if err != nil {
		return nil, fmt.Errorf("context %q: %w", place.Context(), err)
	}
	return &session{config: config, place: place, client: c, stderr: stderr}, nil
}

type warnings struct{ out io.Writer }

func (w warnings) HandleWarningHeader(_ int, _, text string) {
	_ = terminal.Linef(w.out, "Warning: %s", text)
}

// pathOf returns the workspace of place, or an error if it has none.
func pathOf(place kubeconfig.Place) (logicalcluster.Path, error) {
	path := place.Path()
	if path.Empty() || path == logicalcluster.Wildcard {
		return path, fmt.Errorf("context %q points at %s, which is not a workspace; start with a full path, as in: kubectl ws :root", place.Context(), place.Server())
	}
	return path, nil
}

// description is what a workspace tells of itself. Fields that the user may not read are empty.
type description struct {
	path     logicalcluster.Path
	typeName string
	phase    corev1alpha1.LogicalClusterPhaseType
}

// describe fails unless the user can enter the workspace at path.
func (s *session) describe(ctx context.Context, path logicalcluster.Path) (description, error) {
	cluster := s.client.Cluster(path)
	self, err := cluster.LogicalClusters().Get(ctx, corev1alpha1.LogicalClusterName, metav1.GetOptions{})
	if closed(err) {
		// Discovery is open to all who may enter, and system workspaces have it too.
		return description{}, cluster.RESTClient().Get().AbsPath("/api").Do(ctx).Error()
	}
	if err != nil {
		return description{}, err
	}
	return description{
		path:     logicalcluster.NewPath(self.Annotations[corev1alpha1.LogicalClusterPathAnnotationKey]),
		typeName: self.Annotations[tenancyv1alpha1.LogicalClusterTypeAnnotationKey],
		phase:    self.Status.Phase,
	}, nil
}

// closed reports whether err is one of the two answers that the server gives
// for what is missing or hidden. It does not tell a stranger which.
func closed(err error) bool {
	return apierrors.IsForbidden(err) || apierrors.IsNotFound(err)
}

// children returns the Workspaces in path.
func (s *session) children(ctx context.Context, path logicalcluster.Path) ([]tenancyv1alpha1.Workspace, error) {
	var all []tenancyv1alpha1.Workspace
	options := metav1.ListOptions{Limit: 500}
	for {
		page, err := s.client.Cluster(path).Workspaces().List(ctx, options)
		if err != nil {
			return nil, err
		}
		all = append(all, page.Items...)
		if options.Continue = page.Continue; options.Continue == "" {
			return all, nil
		}
	}
}
