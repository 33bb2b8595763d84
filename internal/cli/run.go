package cli

import (
	"errors"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"braid/dataplane"
	"braid/internal/config"
	"braid/internal/linux/control"
	"braid/internal/linux/router"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run --port IF [--port IF ...]",
		Short: "Route between interfaces",
		Long: `Route between interfaces, by the addresses, routes and neighbours that Linux has.
SIGTERM hands forwarding back to Linux, sends what is queued, and detaches.
SIGHUP reads the config again.`,
		Args: cobra.NoArgs,
	}
	s, asJSON := routerFlags(cmd), cmd.Flags().Bool("log-json", false, "log JSON, and not text")
	load := func() (*config.Config, dataplane.Placement, error) {
		cfg, placement, err := s.load()
		switch {
		case err != nil:
		case len(cfg.Routes) > 0:
			err = cfg.RoutesAt.Errorf(`routes are for "braid replay"; a running braid follows Linux, so add them with "ip route"`)
		case len(cfg.Ports) == 0:
			err = errors.New("no port given; name each interface to forward on, like --port eth0 --port eth1")
		}
		return cfg, placement, err
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, placement, err := load()
		if err != nil {
			return err
		}
		var handler slog.Handler = slog.NewTextHandler(cmd.ErrOrStderr(), nil)
		if *asJSON {
			handler = slog.NewJSONHandler(cmd.ErrOrStderr(), nil)
		}
		return failed(router.Run(cmd.Context(), cfg, placement, load, slog.New(handler)))
	}
	return cmd
}

// routerFlags adds the flags that describe a router on a host.
func routerFlags(cmd *cobra.Command) *settings {
	s := pipelineFlags(cmd, config.Default())
	ports := s.flags.StringSlice("port", nil, "an interface `IF` to forward on; give one flag for each")
	s.apply["port"] = func(c *config.Config) error {
		inFile := c.Ports
		c.Ports = nil
		names, err := config.ParsePortNames(strings.Join(*ports, ","))
		if err != nil {
			return err
		}
		for _, name := range names {
			port := config.Port{Name: name}
			if i := slices.IndexFunc(inFile, func(p config.Port) bool { return p.Name == name }); i >= 0 {
				port = inFile[i]
			}
			if err := c.AddPort(port); err != nil {
				return err
			}
		}
		return nil
	}
	s.text("listen", config.DefaultListen, "the `ADDRESS` for /metrics, /healthz and /readyz, or \"\" for none", func(c *config.Config, v string) (err error) {
		c.Listen, err = config.ParseListen(v)
		return err
	})
	s.toggle("generic-xdp", "use generic XDP even where the driver has native XDP", func(c *config.Config) *bool { return &c.Host.GenericXDP })
	s.toggle("force-copy", "copy frames even where the driver has zero-copy", func(c *config.Config) *bool { return &c.Host.ForceCopy })
	s.toggle("busy-poll", "drive the NIC from the dispatcher, which then never sleeps, and not from interrupts", func(c *config.Config) *bool { return &c.Host.BusyPoll })
	s.toggle("huge-pages", "put the frames in reserved huge pages", func(c *config.Config) *bool { return &c.Host.HugePages })
	s.toggle("bypass-host-policy", "forward past the host's firewall, NAT and tc, which braid otherwise obeys", func(c *config.Config) *bool { return &c.Host.Bypass })
	s.text("control", "", "the `PATH` of the control socket, or \"none\" (default "+control.DefaultPath+")", func(c *config.Config, v string) error {
		c.Control = v
		return nil
	})
	s.toggle("pprof", "serve /debug/pprof/ beside the metrics", func(c *config.Config) *bool { return &c.Host.Pprof })
	return s
}
