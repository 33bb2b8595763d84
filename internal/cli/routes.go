package cli

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"braid/internal/linux/control"
)

func routesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "routes [ADDRESS ...]", Short: "Show braid's own table, or its decision for an address"}
	client, asJSON := controlFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var addresses []netip.Addr
		for _, arg := range args {
			addr, err := netip.ParseAddr(arg)
			if err != nil {
				return fmt.Errorf("%q is not an address; write it like 198.18.0.1 or 2001:db8::1", arg)
			}
			addresses = append(addresses, addr)
		}
		// A full table is too large to gather first.
		out, before := bufio.NewWriter(cmd.OutOrStdout()), "{\"routes\": [\n"
		if err := client.Routes(cmd.Context(), addresses, func(r control.Route) bool {
			if !*asJSON {
				printRoute(out, r)
				return true
			}
			text, err := json.Marshal(r)
			fmt.Fprintf(out, "%s  %s", before, text)
			before = ",\n"
			return err == nil
		}); err != nil {
			return answered(err)
		}
		if *asJSON && before != ",\n" {
			fmt.Fprint(out, before)
		}
		if *asJSON {
			fmt.Fprintln(out, "\n]}")
		}
		return failed(out.Flush())
	}
	return cmd
}

func printRoute(w io.Writer, r control.Route) {
	if r.Address.IsValid() {
		fmt.Fprint(w, r.Address, ": ")
	}
	switch {
	case !r.Prefix.IsValid():
		fmt.Fprint(w, "no route")
	case len(r.Hops) == 0:
		fmt.Fprint(w, r.Prefix, " ", r.Type)
	default:
		fmt.Fprint(w, r.Prefix)
	}
	if r.MTU != 0 {
		fmt.Fprint(w, " mtu ", r.MTU)
	}
	for _, h := range r.Hops {
		if len(r.Hops) > 1 {
			fmt.Fprint(w, "\n\tweight ", h.Weight)
		}
		if h.Gateway.IsValid() {
			fmt.Fprint(w, " via ", h.Gateway)
		}
		if fmt.Fprint(w, " dev ", h.Device); h.MAC != "" {
			fmt.Fprint(w, " lladdr ", h.MAC)
		}
		if h.Punt != "" {
			fmt.Fprintf(w, " (punted: %s)", h.Punt)
		}
	}
	fmt.Fprintln(w)
}
