package ws

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"

	"arbor.dev/arbor/pkg/cli/terminal"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

const (
	defaultTimeout = time.Minute

	// Most workspaces are ready within milliseconds; those that are not may take minutes.
	firstPoll   = 5 * time.Millisecond
	slowestPoll = 500 * time.Millisecond
)

// timeoutValue is a flag that holds a positive duration.
type timeoutValue time.Duration

func (v *timeoutValue) Type() string   { return "duration" }
func (v *timeoutValue) String() string { return time.Duration(*v).String() }

func (v *timeoutValue) Set(text string) error {
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return errors.New("want a positive time with a unit, such as 30s or 5m")
	}
	*v = timeoutValue(d)
	return nil
}

func addTimeoutFlag(cmd *cobra.Command, timeout *time.Duration, waitingFor string) {
	*timeout = defaultTimeout
	cmd.Flags().Var((*timeoutValue)(timeout), "timeout", "how long to wait for "+waitingFor)
	completeFlag(cmd, "timeout", cobra.NoFileCompletions)
}

// await calls check, showing progress, until it fails or reports nothing pending.
// It polls, because whoever may create a workspace need not be allowed to watch it.
func (s *session) await(ctx context.Context, subject string, timeout time.Duration, check func(context.Context) (pending string, err error)) error {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	progress := terminal.NewProgress(s.stderr)
	defer progress.Clear()

	last := "not ready"
	for pause := firstPoll; limited.Err() == nil; pause = min(pause*3/2, slowestPoll) {
		pending, err := check(limited)
		if err != nil && limited.Err() != nil {
			break
		}
		if err != nil || pending == "" {
			return err
		}
		last = pending
		progress.Show(fmt.Sprintf("Waiting: %s is %s", subject, pending))
		select {
		case <-limited.Done():
		case <-time.After(pause):
		}
	}
	if ctx.Err() != nil {
		return fmt.Errorf("interrupted while %s is %s", subject, last)
	}
	return fmt.Errorf("after %s, %s is still %s; it stays in place, and --timeout waits longer", timeout, subject, last)
}

// state completes "the workspace is ..." for one that is not Ready.
func state(ws *tenancyv1alpha1.Workspace) string {
	text := string(phaseOf(ws))
	if ws.DeletionTimestamp != nil {
		return "being deleted"
	}
	if len(ws.Status.Initializers) > 0 {
		names := make([]string, len(ws.Status.Initializers))
		for i, name := range ws.Status.Initializers {
			names[i] = string(name)
		}
		text += ", pending initializers: " + strings.Join(names, ", ")
	}
	for _, c := range ws.Status.Conditions {
		// That reason's message only repeats the initializers.
		if c.Status == corev1.ConditionFalse && c.Message != "" && c.Reason != tenancyv1alpha1.WorkspaceInitializedInitializerExists {
			text += " (" + c.Message + ")"
		}
	}
	return text
}

func phaseOf(ws *tenancyv1alpha1.Workspace) corev1alpha1.LogicalClusterPhaseType {
	switch phase := ws.Status.Phase; {
	case ws.DeletionTimestamp != nil && phase != corev1alpha1.LogicalClusterPhaseTerminating:
		return corev1alpha1.LogicalClusterPhaseDeleting
	case phase == "":
		return corev1alpha1.LogicalClusterPhaseScheduling
	default:
		return phase
	}
}

func typeOf(ws *tenancyv1alpha1.Workspace) string {
	if ws.Spec.Type == nil {
		return ""
	}
	return ws.Spec.Type.String()
}
