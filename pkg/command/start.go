package command

import (
	"io"

	"github.com/spf13/cobra"
	genericapiserver "k8s.io/apiserver/pkg/server"
	utilfeature "k8s.io/apiserver/pkg/util/feature"
	cliflag "k8s.io/component-base/cli/flag"
	"k8s.io/component-base/logs"
	logsapi "k8s.io/component-base/logs/api/v1"
	_ "k8s.io/component-base/logs/json/register" // for --logging-format=json
	"k8s.io/component-base/term"

	"arbor.dev/arbor/pkg/memory"
	"arbor.dev/arbor/pkg/server"
)

func newStart() *cobra.Command {
	options, logging := server.NewOptions(), logs.NewOptions()
	cmd := &cobra.Command{
		Use:   "start",
		Short: "Run a shard",
		Long: "Run a shard until SIGTERM or SIGINT. With no flags it keeps its data, in an embedded etcd,\n" +
			"below .arbor, and writes admin.kubeconfig there.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := logsapi.AddFeatureGates(utilfeature.DefaultMutableFeatureGate); err != nil {
				return err
			}
			logs.InitLogs()
			if err := logsapi.ValidateAndApply(logging, utilfeature.DefaultFeatureGate); err != nil {
				return err
			}
			ctx, out := genericapiserver.SetupSignalContext(), cmd.OutOrStdout()
			if logging.Format == logsapi.JSONLogFormat {
				// Whoever collects JSON expects nothing else.
				out = io.Discard
			}
			memory.SampleSparsely()
			go memory.ReleaseAtRest(ctx)
			return server.Run(ctx, options, out)
		},
	}
	sections := options.Flags()
	logsapi.AddFlags(logging, sections.FlagSet("logging"))
	for _, name := range sections.Order {
		cmd.Flags().AddFlagSet(sections.FlagSets[name])
	}
	columns, _, _ := term.TerminalSize(cmd.OutOrStdout())
	cliflag.SetUsageAndHelpFunc(cmd, sections, columns)
	return cmd
}
