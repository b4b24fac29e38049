package ws

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

type createOptions struct {
	flags          *kubeconfig.Flags
	typeName       string
	location       string
	context        string
	enter          bool
	ignoreExisting bool
	timeout        time.Duration
}

func newCreateCommand(flags *kubeconfig.Flags) *cobra.Command {
	o := &createOptions{flags: flags}
	cmd := &cobra.Command{
		Use:   "create NAME",
		Short: "Create a child of the current workspace and wait until it is ready",
		Example: `  kubectl create workspace acme --type organization --enter
  kubectl create workspace web --type root:team --location-selector region=eu`,
		Args:              arguments(1, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              o.run,
	}
	fs := cmd.Flags()
	fs.StringVar(&o.typeName, "type", "", "workspace type, as NAME or PATH:NAME; by default the parent's type decides")
	fs.StringVar(&o.location, "location-selector", "", "label selector for the shards that may hold the workspace")
	fs.StringVar(&o.context, "create-context", "", "save the workspace as a context of this name")
	fs.BoolVar(&o.enter, "enter", false, "move to the workspace once it is ready")
	fs.BoolVar(&o.ignoreExisting, "ignore-existing", false, "succeed if the workspace exists, unless its type is not --type")
	addTimeoutFlag(cmd, &o.timeout, "the workspace to be ready")
	completeFlag(cmd, "type", completeTypes(flags))
	completeFlag(cmd, "location-selector", cobra.NoFileCompletions)
	completeFlag(cmd, "create-context", cobra.NoFileCompletions)
	return cmd
}

func (o *createOptions) run(cmd *cobra.Command, args []string) error {
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	wanted, err := o.workspace(args[0])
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
	path := parent.Join(wanted.Name)
	place, err := s.place.At(path)
	if err != nil {
		return err
	}
	if err := o.checkContext(s.config, place); err != nil {
		return err
	}

	ws, created, err := o.createOrGet(ctx, s, parent, wanted)
	if err != nil {
		return fmt.Errorf("cannot create workspace %s: %w", path, err)
	}
	outcome := "already exists"
	if created {
		outcome = "created"
	}
	if err := terminal.Linef(out, "Workspace %q (type %s) %s.", ws.Name, typeOf(ws), outcome); err != nil {
		return err
	}
	if err := s.awaitReady(ctx, parent, ws, created, o.timeout); err != nil {
		return err
	}
	if err := terminal.Linef(out, "Workspace %q (type %s) is ready to use.", ws.Name, typeOf(ws)); err != nil {
		return err
	}
	return o.record(cmd, s, place)
}

// workspace builds the object from the command line.
func (o *createOptions) workspace(name string) (*tenancyv1alpha1.Workspace, error) {
	if strings.ContainsAny(name, separators) {
		return nil, fmt.Errorf("%q is a path, not a name; move to the parent with kubectl ws, and create the workspace there", name)
	}
	if len(validation.IsDNS1123Label(name)) > 0 {
		return nil, fmt.Errorf("%q cannot name a workspace: %s", name, nameRule)
	}
	ws := &tenancyv1alpha1.Workspace{ObjectMeta: metav1.ObjectMeta{Name: name}}
	if o.typeName != "" {
		full := logicalcluster.NewPath(strings.TrimPrefix(o.typeName, ":"))
		if !full.IsValid() || full == logicalcluster.Wildcard {
			return nil, fmt.Errorf("--type %q is neither NAME nor PATH:NAME, such as team or root:team", o.typeName)
		}
		path, name := full.Split()
		ws.Spec.Type = &tenancyv1alpha1.WorkspaceTypeReference{Path: path.String(), Name: tenancyv1alpha1.WorkspaceTypeName(name)}
	}
	if o.location != "" {
		selector, err := parseSelector(o.location)
		if err != nil {
			return nil, fmt.Errorf("--location-selector %q: %w", o.location, err)
		}
		ws.Spec.Location = &tenancyv1alpha1.WorkspaceLocation{Selector: selector}
	}
	return ws, nil
}

// checkContext refuses a --create-context that would replace a context for anything else.
func (o *createOptions) checkContext(config *kubeconfig.Config, place kubeconfig.Place) error {
	if o.context == "" {
		return nil
	}
	if err := checkContextName(o.context); err != nil || !config.Has(o.context) {
		return err
	}
	if existing, err := config.Place(o.context); err == nil && existing.Server() == place.Server() {
		return nil
	}
	return fmt.Errorf("context %q already exists; choose another name, or remove it with kubectl config delete-context", o.context)
}

func (o *createOptions) createOrGet(ctx context.Context, s *session, parent logicalcluster.Path, wanted *tenancyv1alpha1.Workspace) (ws *tenancyv1alpha1.Workspace, created bool, err error) {
	workspaces := s.client.Cluster(parent).Workspaces()
	ws, err = workspaces.Create(ctx, wanted, metav1.CreateOptions{FieldManager: "kubectl-create-workspace"})
	if !apierrors.IsAlreadyExists(err) {
		return ws, true, err
	}
	ws, err = workspaces.Get(ctx, wanted.Name, metav1.GetOptions{})
	switch {
	case err == nil && ws.DeletionTimestamp != nil:
		return nil, false, errors.New("one of that name is being deleted; try again when it is gone")
	case !o.ignoreExisting:
		return nil, false, errors.New("it already exists; pass --ignore-existing to use it")
	case err != nil:
		return nil, false, fmt.Errorf("it already exists, and cannot be read: %w", err)
	}
	want, got := wanted.Spec.Type, ws.Spec.Type
	if want != nil && (got == nil || want.Name != got.Name || want.Path != "" && want.Path != got.Path) {
		return nil, false, fmt.Errorf("it already exists with type %s, not %s, and a type cannot be changed", typeOf(ws), want)
	}
	return ws, false, nil
}

// awaitReady returns once ws is Ready and, if the user has just created it, lets them in.
func (s *session) awaitReady(ctx context.Context, parent logicalcluster.Path, ws *tenancyv1alpha1.Workspace, created bool, timeout time.Duration) error {
	path := parent.Join(ws.Name)
	return s.await(ctx, "workspace "+path.String(), timeout, func(ctx context.Context) (string, error) {
		latest, err := s.client.Cluster(parent).Workspaces().Get(ctx, ws.Name, metav1.GetOptions{})
		switch {
		case apierrors.IsForbidden(err):
			// The user may create workspaces here but not read them; the workspace itself will tell.
		case apierrors.IsNotFound(err), err == nil && (latest.UID != ws.UID || latest.DeletionTimestamp != nil):
			return "", fmt.Errorf("workspace %s was deleted before it was ready", path)
		case err != nil:
			return "not answering: " + err.Error(), nil
		case latest.Status.Phase != corev1alpha1.LogicalClusterPhaseReady:
			return state(latest), nil
		case !created:
			return "", nil
		}
		switch self, err := s.describe(ctx, path); {
		case closed(err):
			return "not open to you", nil
		case err != nil:
			return "not answering: " + err.Error(), nil
		case self.phase != "" && self.phase != corev1alpha1.LogicalClusterPhaseReady:
			return string(self.phase), nil
		}
		return "", nil
	})
}

// record carries out --create-context and --enter in one change to the kubeconfig.
func (o *createOptions) record(cmd *cobra.Command, s *session, place kubeconfig.Place) error {
	if !o.enter && o.context == "" {
		return nil
	}
	self, err := s.enter(cmd.Context(), place.Path())
	if err != nil {
		return err
	}
	err = o.flags.Update(cmd.Context(), func(edit *kubeconfig.Edit) error {
		if o.context == "" {
			return move(edit, s.place, place)
		}
		if err := o.checkContext(edit.Config, place); err != nil {
			return err
		}
		if !edit.Has(o.context) {
			if err := edit.Put(o.context, place); err != nil {
				return err
			}
		}
		if !o.enter {
			return nil
		}
		edit.Use(o.context)
		return edit.Put(kubeconfig.PreviousContext, s.place)
	})
	if err == nil && o.context != "" {
		err = terminal.Linef(cmd.OutOrStdout(), "Context %q points at it.", o.context)
	}
	if err == nil && o.enter {
		err = printPlace(cmd, place, self, false)
	}
	return err
}
