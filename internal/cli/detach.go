package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"braid/internal/linux/router"
)

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "detach --port IF [--port IF ...]",
		Short: "Remove the XDP program that a fail-closed braid has left",
		Long: `A braid that encrypts or filters leaves its XDP program attached when it ends, and
that drops transit traffic. After detach, Linux forwards all of it, in the clear.
It also switches on the offloads that a killed braid has left off.`,
		Args: cobra.NoArgs,
	}
	ports := cmd.Flags().StringSlice("port", nil, "an interface `IF`; give one flag for each")
	cmd.RunE = func(*cobra.Command, []string) (err error) {
		if len(*ports) == 0 {
			return errors.New("no port given; name each interface, like --port eth0 --port eth1")
		}
		for _, name := range *ports {
			err = errors.Join(err, router.Detach(name))
		}
		return failed(err)
	}
	return cmd
}
