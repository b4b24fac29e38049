package ws

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"arbor.dev/arbor/pkg/cli/kubeconfig"
	"arbor.dev/arbor/pkg/cli/terminal"
)

func newCreateContextCommand(flags *kubeconfig.Flags) *cobra.Command {
	var overwrite bool
	cmd := &cobra.Command{
		Use:               "create-context [NAME]",
		Short:             "Save the current workspace as a context, named after its path by default, and switch to it",
		Args:              arguments(0, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			return createContext(cmd, flags, args, overwrite)
		},
	}
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "replace a context of the same name")
	return cmd
}

func createContext(cmd *cobra.Command, flags *kubeconfig.Flags, args []string, overwrite bool) error {
	config, err := flags.Load()
	if err != nil {
		return err
	}
	place, err := config.Active()
	if err != nil {
		return err
	}
	path, err := pathOf(place)
	if err != nil {
		return err
	}
	name := path.String()
	if len(args) > 0 {
		name = args[0]
	}
	if err := checkContextName(name); err != nil {
		return err
	}

	verb := "Created"
	err = flags.Update(cmd.Context(), func(edit *kubeconfig.Edit) error {
		if edit.Has(name) {
			if !overwrite {
				return fmt.Errorf("context %q already exists; choose another name, or pass --overwrite", name)
			}
			verb = "Updated"
		}
		edit.Use(name)
		return edit.Put(name, place)
	})
	if err != nil {
		return err
	}
	return terminal.Linef(cmd.OutOrStdout(), "%s context %q and switched to it.", verb, name)
}

func checkContextName(name string) error {
	switch {
	case name == kubeconfig.CurrentContext || name == kubeconfig.PreviousContext:
		return fmt.Errorf("context %q is rewritten by every move; choose another name", name)
	case strings.TrimSpace(name) == "" || terminal.Escape(name) != name || !utf8.ValidString(name):
		return fmt.Errorf("%q cannot name a context: a name is printable text, and not blank", name)
	}
	return nil
}
