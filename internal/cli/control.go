package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"braid/internal/linux/control"
)

// controlFlag adds the flag of the commands that talk to a running router.
func controlFlag(cmd *cobra.Command) *control.Client {
	client := new(control.Client)
	cmd.Flags().StringVar(&client.Path, "control", "", "the `PATH` of the router's socket (default "+control.DefaultPath+")")
	return client
}

// answered takes the router's refusal for an error of usage or config, and all
// else for a failure.
func answered(err error) error {
	if errors.As(err, new(control.Refusal)) {
		return err
	}
	return failed(err)
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Have the router read its config again",
		Long:  "Have the router read its config again, as SIGHUP does. No packet is lost or reordered.\nA bad config is refused, and the old one keeps running.",
		Args:  cobra.NoArgs,
	}
	client, asJSON := controlFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch done, err := client.Reload(cmd.Context()); {
		case err != nil:
			return answered(err)
		case *asJSON:
			return printJSON(cmd, map[string]string{"result": done})
		default:
			fmt.Fprintln(cmd.OutOrStdout(), done)
			return nil
		}
	}
	return cmd
}
