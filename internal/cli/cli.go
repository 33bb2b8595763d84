// Package cli is braid's flags and output. It has one file for each command.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"braid/internal/config/yamlfile"
)

// failure is an error of a command that was used rightly. Any other error is
// one of usage or config.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

func failed(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

// Run executes a command line, and returns the exit status.
func Run(args []string, stdout, stderr io.Writer) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills
	root := Root()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if errors.Is(err, context.Canceled) {
		err = failure{errors.New("interrupted")}
	}
	fmt.Fprintln(stderr, "braid:", strings.Join(strings.Fields(err.Error()), " "))
	if errors.As(err, new(failure)) {
		return 1
	}
	return 2
}

// Root returns the tree of commands.
func Root() *cobra.Command {
	root := &cobra.Command{
		Use:           "braid",
		Short:         "A router that spreads packets over cores and sends them out in order",
		SilenceUsage:  true,
		SilenceErrors: true,
		Version:       versionLine(),
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see \"%s --help\"", err, cmd.CommandPath())
	})
	root.AddCommand(demoCommand(), runCommand(), detachCommand(), replayCommand(), checkCommand(), planCommand(), simCommand(), statusCommand(), topCommand(), traceCommand(), routesCommand(), reloadCommand(), doctorCommand(),
		benchCommand(), sinkCommand(), versionCommand())
	return root
}

// warn prints warnings, which do not stop a command.
func warn(cmd *cobra.Command, warnings ...string) {
	for _, text := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "braid: warning:", text)
	}
}

func texts(warnings []yamlfile.Warning) []string {
	all := make([]string, len(warnings))
	for i, w := range warnings {
		all[i] = w.String()
	}
	return all
}

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print one JSON document")
}

func printJSON[T any](cmd *cobra.Command, document T) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return failed(encoder.Encode(document))
}
