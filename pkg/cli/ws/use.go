package ws

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
)

const useHelp = `Make WORKSPACE the one that kubectl works in.

  web, web:api, web/api   a child or descendant of the current workspace
  ..  ../shop             the parent, a sibling
  :  root:acme  :ID       the root, a full path, a cluster ID
  ~  ~:notes              your home (also with no argument), a child of it
  -                       the previous workspace
  .                       stay, and print the current workspace

The move is kept in the contexts ` + kubeconfig.CurrentContext + ` and
` + kubeconfig.PreviousContext + `. Your own contexts do not change.`

type useOptions struct {
	flags   *kubeconfig.Flags
	short   bool
	timeout time.Duration
}

func newUseCommand(flags *kubeconfig.Flags) *cobra.Command {
	o := &useOptions{flags: flags}
	cmd := &cobra.Command{
		Use:               "use [WORKSPACE]",
		Short:             "Move to a workspace, even one named like a subcommand",
		Long:              useHelp,
		Args:              arguments(0, 1),
		ValidArgsFunction: completeWorkspaces(flags),
		RunE:              o.run,
	}
	addShortFlag(cmd, &o.short)
	addTimeoutFlag(cmd, &o.timeout, "your home to be made")
	return cmd
}

func (o *useOptions) run(cmd *cobra.Command, args []string) error {
	arg := "~"
	if len(args) > 0 {
		arg = args[0]
	}
	if t, err := parseTarget(arg, ""); err == nil && t.isCurrent() {
		return printCurrent(cmd, o.flags, o.short)
	}
	if arg == "-" {
		return o.goBack(cmd)
	}

	s, err := connect(cmd, o.flags)
	if err != nil {
		return err
	}
	path, err := s.resolve(cmd.Context(), arg, o.timeout)
	if err != nil {
		return err
	}
	self, err := s.enter(cmd.Context(), path)
	if err != nil {
		return err
	}
	to, err := s.place.At(path)
	if err != nil {
		return err
	}
	return o.moveAndPrint(cmd, s.place, to, self)
}

// goBack returns to the previous place, which may have another server, user and namespace.
func (o *useOptions) goBack(cmd *cobra.Command) error {
	config, err := o.flags.Load()
	if err != nil {
		return err
	}
	from, err := config.Active()
	if err != nil {
		return err
	}
	if !config.Has(kubeconfig.PreviousContext) {
		return errors.New("there is no previous workspace: kubectl ws has made no move with this kubeconfig")
	}
	to, err := config.Place(kubeconfig.PreviousContext)
	if err != nil {
		return err
	}
	var self description
	if path, err := pathOf(to); err == nil {
		s, err := newSession(config, to, cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		if self, err = s.enter(cmd.Context(), path); err != nil {
			return err
		}
	}
	return o.moveAndPrint(cmd, from, to, self)
}

func (o *useOptions) moveAndPrint(cmd *cobra.Command, from, to kubeconfig.Place, self description) error {
	err := o.flags.Update(cmd.Context(), func(edit *kubeconfig.Edit) error { return move(edit, from, to) })
	if err != nil {
		return err
	}
	return printPlace(cmd, to, self, o.short)
}

func move(edit *kubeconfig.Edit, from, to kubeconfig.Place) error {
	edit.Use(kubeconfig.CurrentContext)
	return errors.Join(edit.Put(kubeconfig.PreviousContext, from), edit.Put(kubeconfig.CurrentContext, to))
}
