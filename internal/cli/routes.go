package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"braid/internal/config"
	"braid/internal/linux/control"
)

func routesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "routes [ADDRESS | PREFIX ...]",
		Short: "Show braid's own table, or its decision for an address",
		Long: `Show braid's own table. For an address, show the route that braid takes to it. For a
prefix, show the routes that cover it or lie inside it. The networks behind tunnels are
shown too.`,
	}
	client, asJSON := controlFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		addresses, prefixes, err := parseDestinations(args)
		if err != nil {
			return err
		}
		// A full table is too large to gather first.
		out, before := bufio.NewWriter(cmd.OutOrStdout()), "{\"routes\": [\n"
		show := func(r control.Route) bool {
			if !*asJSON {
				printRoute(out, r)
				return true
			}
			text, err := json.Marshal(r)
			fmt.Fprintf(out, "%s  %s", before, text)
			before = ",\n"
			return err == nil
		}
		if len(addresses) > 0 || len(prefixes) == 0 {
			err = client.Routes(cmd.Context(), addresses, show)
		}
		if len(prefixes) > 0 && err == nil {
			err = showOverlapping(cmd.Context(), client, prefixes, show)
		}
		if err != nil {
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

func parseDestinations(args []string) (addresses []netip.Addr, prefixes []netip.Prefix, _ error) {
	for _, arg := range args {
		if addr, err := netip.ParseAddr(arg); err == nil {
			addresses = append(addresses, addr)
			continue
		}
		if !strings.Contains(arg, "/") {
			return nil, nil, fmt.Errorf("%q is not an address or a prefix; write it like 198.18.0.1 or 2001:db8::/32", arg)
		}
		// "ip address" shows an address with its network's length, and people paste that.
		prefix, err := netip.ParsePrefix(arg)
		if err != nil {
			if prefix, err = config.ParsePrefix(arg); err != nil {
				return nil, nil, err
			}
		}
		prefixes = append(prefixes, prefix.Masked())
	}
	return addresses, prefixes, nil
}

// showOverlapping shows the routes that share an address with a prefix, and then
// each prefix that has no route at all.
func showOverlapping(ctx context.Context, client *control.Client, prefixes []netip.Prefix, show func(control.Route) bool) error {
	unrouted := slices.Clone(prefixes)
	err := client.Routes(ctx, nil, func(r control.Route) bool {
		unrouted = slices.DeleteFunc(unrouted, r.Prefix.Overlaps)
		return !slices.ContainsFunc(prefixes, r.Prefix.Overlaps) || show(r)
	})
	if err == nil {
		for _, prefix := range unrouted {
			show(control.Route{Prefix: prefix, Type: "none"})
		}
	}
	return err
}

func printRoute(w io.Writer, r control.Route) {
	if r.Address.IsValid() {
		fmt.Fprint(w, r.Address, ": ")
	}
	for i, t := range r.Tunnels {
		if r.Type == "tunnel" {
			fmt.Fprintf(w, "%s tunnel %s to %s (%s)\n", r.Prefix, t.Name, t.Peer, t.Source)
			return
		}
		if fmt.Fprintf(w, "tunnel %s to %s (%s) from its local networks, ", t.Name, t.Peer, t.Source); i+1 == len(r.Tunnels) {
			fmt.Fprint(w, "otherwise ")
		}
	}
	switch {
	case !r.Prefix.IsValid() && r.Type != "none":
		fmt.Fprint(w, r.Type, " by a rule")
	case !r.Prefix.IsValid():
		fmt.Fprint(w, "no route")
	case r.Type == "none":
		fmt.Fprint(w, r.Prefix, ": no route")
	case len(r.Hops) == 0:
		fmt.Fprint(w, r.Prefix, " ", r.Type)
	default:
		fmt.Fprint(w, r.Prefix)
	}
	if r.Table != 0 {
		fmt.Fprint(w, " table ", r.Table)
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
