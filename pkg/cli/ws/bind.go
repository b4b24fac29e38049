package ws

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

type bindOptions struct {
	name           string
	accept, reject bool
}

func newBindCommand(flags *kubeconfig.Flags) *cobra.Command {
	var options bindOptions
	cmd := &cobra.Command{
		Use:               "bind PATH:EXPORT",
		Short:             "Bind an APIExport in the current workspace, asking about each of its permission claims",
		Example:           "  kubectl ws bind root:platform:widgets",
		Args:              arguments(1, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := connect(cmd, flags)
			if err != nil {
				return err
			}
			return options.run(cmd, s, args[0])
		},
	}
	cmd.Flags().StringVar(&options.name, "name", "", "name of the APIBinding (default: that of the export)")
	cmd.Flags().BoolVar(&options.accept, "accept-claims", false, "accept every claim without asking")
	cmd.Flags().BoolVar(&options.reject, "reject-claims", false, "reject every claim without asking")
	cmd.MarkFlagsMutuallyExclusive("accept-claims", "reject-claims")
	return cmd
}

func (o bindOptions) run(cmd *cobra.Command, s *session, arg string) error {
	ctx := cmd.Context()
	provider, export := logicalcluster.NewPath(strings.TrimPrefix(arg, ":")).Split()
	if provider.Empty() || export == "" {
		return fmt.Errorf("%q is not PATH:EXPORT; give the export's workspace in full, as in root:platform:widgets", arg)
	}
	here, err := pathOf(s.place)
	if err != nil {
		return err
	}
	bindings := s.client.Cluster(here).APIBindings()
	wanted := &apisv1alpha2.APIBinding{
		ObjectMeta: metav1.ObjectMeta{Name: cmp.Or(o.name, export)},
		Spec: apisv1alpha2.APIBindingSpec{Reference: apisv1alpha2.BindingReference{
			Export: &apisv1alpha2.ExportBindingReference{Path: provider.String(), Name: export},
		}},
	}

	// A dry run shows the claims to whoever may bind, though they cannot read the export.
	binding, err := bindings.Create(ctx, wanted, metav1.CreateOptions{DryRun: []string{metav1.DryRunAll}})
	exists := apierrors.IsAlreadyExists(err)
	if exists {
		if binding, err = bindings.Get(ctx, wanted.Name, metav1.GetOptions{}); err == nil && !equality.Semantic.DeepEqual(binding.Spec.Reference, wanted.Spec.Reference) {
			return fmt.Errorf("the APIBinding %q is for another export; choose another name with --name", wanted.Name)
		}
	}
	if err != nil {
		return err
	}
	if c := binding.Status.Conditions.Get(conditions.ReadyCondition); c != nil && c.Reason != "" && c.Reason != apisv1alpha2.WaitingForEstablishedReason && !exists {
		return fmt.Errorf("cannot bind %s: %s", arg, c.Message)
	}
	answers, err := o.answer(cmd, binding)
	if err != nil {
		return err
	}
	if exists {
		binding.Spec.PermissionClaims = answers
		binding, err = bindings.Update(ctx, binding, metav1.UpdateOptions{})
	} else {
		wanted.Spec.PermissionClaims = answers
		binding, err = bindings.Create(ctx, wanted, metav1.CreateOptions{})
	}
	if err != nil {
		return err
	}
	return reportBinding(cmd.OutOrStdout(), binding)
}

// answer returns the binding's answers, with one for each claim that had none.
func (o bindOptions) answer(cmd *cobra.Command, binding *apisv1alpha2.APIBinding) ([]apisv1alpha2.AcceptablePermissionClaim, error) {
	answers := binding.Spec.PermissionClaims
	input, out := bufio.NewReader(cmd.InOrStdin()), cmd.ErrOrStderr()
	for _, claim := range binding.Status.ExportPermissionClaims {
		if slices.ContainsFunc(answers, func(a apisv1alpha2.AcceptablePermissionClaim) bool { return a.EqualGRI(claim) }) {
			continue
		}
		answer := claim.Answer(apisv1alpha2.ClaimRejected)
		which := "all " + claim.String()
		if !answer.Selector.MatchAll {
			which = fmt.Sprintf("the %s with the labels %s", claim, metav1.FormatLabelSelector(&answer.Selector.LabelSelector))
		}
		verbs := strings.Join(claim.Verbs, ", ")
		if slices.Contains(claim.Verbs, "*") {
			verbs = "do anything to"
		}
		if err := terminal.Linef(out, "The provider asks to %s %s in this workspace.", verbs, which); err != nil {
			return nil, err
		}
		accepted := o.accept
		if !o.accept && !o.reject {
			var err error
			if accepted, err = confirm(cmd.Context(), input, out); err != nil {
				return nil, err
			}
		}
		if accepted {
			answer.State = apisv1alpha2.ClaimAccepted
		}
		answers = append(answers, answer)
	}
	return answers, nil
}

// confirm takes anything but a yes for a no, and the end of the input for no answer.
func confirm(ctx context.Context, input *bufio.Reader, out io.Writer) (bool, error) {
	if _, err := io.WriteString(out, "Accept? [y/N] "); err != nil {
		return false, err
	}
	// A read cannot be interrupted, and the process ends right after an interrupt.
	read := make(chan string, 1)
	go func() {
		line, _ := input.ReadString('\n')
		read <- line
	}()
	select {
	case <-ctx.Done():
		return false, errors.New("interrupted; nothing was changed")
	case line := <-read:
		if line == "" {
			return false, errors.New("no answer, so nothing was changed; pass --accept-claims or --reject-claims")
		}
		return slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(line))), nil
	}
}

func reportBinding(out io.Writer, binding *apisv1alpha2.APIBinding) error {
	if c := binding.Status.Conditions.Get(conditions.ReadyCondition); c != nil && c.Message != "" {
		return fmt.Errorf("the APIBinding %q exists, but is not ready: %s", binding.Name, c.Message)
	}
	resources := make([]string, len(binding.Status.BoundResources))
	for i, r := range binding.Status.BoundResources {
		resources[i] = r.Resource + "." + r.Group
	}
	return terminal.Linef(out, "APIBinding %q is ready, and serves %s.", binding.Name, cmp.Or(strings.Join(resources, ", "), "no resources"))
}
