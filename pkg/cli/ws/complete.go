package ws

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
)

// completionTimeout is how long a press of Tab may hold up the shell.
const completionTimeout = 3 * time.Second

func completeFlag(cmd *cobra.Command, flag string, complete cobra.CompletionFunc) {
	utilruntime.Must(cmd.RegisterFlagCompletionFunc(flag, complete))
}

// offer keeps the candidates that continue what was typed and are safe to show.
func offer(candidates []string, typed string) []string {
	candidates = slices.DeleteFunc(candidates, func(c string) bool {
		return !strings.HasPrefix(c, typed) || terminal.Escape(c) != c
	})
	slices.Sort(candidates)
	return slices.Compact(candidates)
}

// fromServer completes with what list returns. Failures offer nothing: a shell has no place for them.
func fromServer(flags *kubeconfig.Flags, list func(ctx context.Context, s *session, typed string) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		s, err := connect(cmd, flags)
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return offer(list(ctx, s, typed), typed), cobra.ShellCompDirectiveNoFileComp
	}
}

// completeWorkspaces completes the last name of a first argument.
func completeWorkspaces(flags *kubeconfig.Flags) cobra.CompletionFunc {
	complete := fromServer(flags, workspaceCandidates)
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		candidates, directive := complete(cmd, args, typed)
		if len(candidates) > 0 {
			// The user may want to go on with a separator.
			directive |= cobra.ShellCompDirectiveNoSpace
		}
		return candidates, directive
	}
}

func workspaceCandidates(ctx context.Context, s *session, typed string) []string {
	prefix := typed[:strings.LastIndexAny(typed, separators)+1]
	if prefix == ":" {
		return []string{":" + rootName}
	}
	var candidates []string
	if prefix == "" && typed != "" {
		candidates = append(candidates, rootName)
	}
	parent, err := s.resolve(ctx, cmp.Or(prefix, "."), completionTimeout)
	if err != nil {
		return candidates
	}
	children, _ := s.children(ctx, parent)
	for i := range children {
		candidates = append(candidates, prefix+children[i].Name)
	}
	return candidates
}

// completeTypes offers the types of the path that was typed or, without one, those
// that the server would find: in the current workspace and above.
func completeTypes(flags *kubeconfig.Flags) cobra.CompletionFunc {
	return fromServer(flags, func(ctx context.Context, s *session, typed string) []string {
		var candidates []string
		add := func(path logicalcluster.Path, prefix string) {
			if types, err := s.client.Cluster(path).WorkspaceTypes().List(ctx, metav1.ListOptions{}); err == nil {
				for i := range types.Items {
					candidates = append(candidates, prefix+types.Items[i].Name)
				}
			}
		}
		if prefix := typed[:strings.LastIndex(typed, ":")+1]; prefix != "" {
			add(logicalcluster.NewPath(strings.Trim(prefix, ":")), prefix)
			return candidates
		}
		for path, err := pathOf(s.place); err == nil; path, err = s.parent(ctx, path) {
			add(path, "")
		}
		return candidates
	})
}

func completeContexts(flags *kubeconfig.Flags) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		config, err := flags.Load()
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return offer(config.Contexts(), typed), cobra.ShellCompDirectiveNoFileComp
	}
}
