package cli

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"braid/internal/base/version"
)

func versionLine() string {
	return fmt.Sprintf("braid %s (%s, linux/%s)", version.String(), runtime.Version(), runtime.GOARCH)
}

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asJSON {
			return printJSON(cmd, map[string]string{"version": version.String(), "go": runtime.Version(), "arch": runtime.GOARCH})
		}
		fmt.Fprintln(cmd.OutOrStdout(), versionLine())
		return nil
	}
	return cmd
}
