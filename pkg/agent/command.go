package agent

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"arbor.dev/arbor/pkg/agent/rpc"
)

// Main runs the program and returns its exit code, which for run and exec is the command's.
func Main(args []string) int {
	var code int
	root := &cobra.Command{
		Use:               "arbor-agent",
		Short:             "PID 1 of an Environment's pod, and its client",
		Version:           version(),
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	root.AddCommand(newInstall(), newRun(&code), newExec(&code), newInfo())
	root.SetArgs(args)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "arbor-agent:", err)
		return max(code, 1)
	}
	return code
}

func newInstall() *cobra.Command {
	return &cobra.Command{
		Use:   "install FILE",
		Short: "Copy this program to FILE",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			self, err := os.Executable()
			if err != nil {
				return err
			}
			program, err := os.ReadFile(self)
			if err != nil {
				return err
			}
			// The user's container may run as anyone, whatever the umask is here.
			const mode = 0o755
			if err := os.WriteFile(args[0], program, mode); err != nil {
				return err
			}
			return os.Chmod(args[0], mode)
		},
	}
}

func newRun(code *int) *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "run [-- COMMAND [ARG...]]",
		Short: "Run the init scripts, then serve while the command runs",
		RunE: func(_ *cobra.Command, command []string) error {
			settings, err := readSettings(path)
			if err == nil {
				*code, err = run(settings, command)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&path, "settings", "/.arbor/settings/agent.json", "The file with the agent's settings.")
	return cmd
}

// clientFlags adds the flags of a client to cmd, and returns how to make one from them.
func clientFlags(cmd *cobra.Command) func(address string) (*rpc.Client, error) {
	dir := cmd.Flags().String("tls-dir", "/.arbor/tls", "A directory with tls.crt, tls.key and ca.crt from the Environment's Secret.")
	return func(address string) (*rpc.Client, error) {
		creds, err := rpc.ReadCredentials(*dir)
		if err != nil {
			return nil, fmt.Errorf("%w\ngive --tls-dir a directory with the files of the Secret <canonical ID>-tls", err)
		}
		return rpc.NewClient(address, creds)
	}
}

func newExec(code *int) *cobra.Command {
	cmd := &cobra.Command{Use: "exec ADDRESS -- COMMAND [ARG...]", Short: "Run a command in an Environment"}
	connect := clientFlags(cmd)
	terminal := cmd.Flags().BoolP("tty", "t", term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stdout.Fd())),
		"Run the command on a terminal. The default is to do so if input and output are on one.")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
			return errors.New("write it as: arbor-agent exec HOST:PORT -- COMMAND [ARG...]")
		}
		client, err := connect(args[0])
		if err != nil {
			return err
		}
		defer client.Close()
		*code, err = attach(cmd.Context(), client, args[1:], *terminal)
		return err
	}
	return cmd
}

func newInfo() *cobra.Command {
	cmd := &cobra.Command{Use: "info ADDRESS", Short: "Describe an Environment's agent, in JSON", Args: cobra.ExactArgs(1)}
	connect := clientFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := connect(args[0])
		if err != nil {
			return err
		}
		defer client.Close()
		info, err := client.Info(cmd.Context())
		if err != nil {
			return err
		}
		return json.NewEncoder(os.Stdout).Encode(info)
	}
	return cmd
}
