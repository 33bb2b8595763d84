package cli

import (
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/config/yamlfile"
	"braid/internal/linux/hostcheck"
	"braid/reorder"
	"braid/scheduler"
)

// settings are the flags that stand for keys of the config.
type settings struct {
	flags    *pflag.FlagSet
	file     *string
	defaults config.Config
	// apply has, for each flag, what it does to a config if it was given.
	apply map[string]func(*config.Config) error
}

// pipelineFlags adds the flags of every command that runs the pipeline.
func pipelineFlags(cmd *cobra.Command, defaults config.Config) *settings {
	s := &settings{flags: cmd.Flags(), defaults: defaults, apply: map[string]func(*config.Config) error{}}
	s.file = s.flags.String("config", "", "a YAML `FILE` of settings; flags override it")
	s.text("scheduler", defaults.Scheduler, "the scheduler's `NAME`: "+strings.Join(scheduler.Names(), ", "), func(c *config.Config, v string) (err error) {
		c.Scheduler, err = config.ParseScheduler(v)
		return err
	})
	s.text("order", defaults.Order.String(), "which order to restore: `flow|strict|round|off`", func(c *config.Config, v string) (err error) {
		c.Order, err = reorder.ParseMode(v)
		return err
	})
	workers := s.flags.Int("workers", 0, "the number of workers (default: from the CPUs)")
	s.apply["workers"] = func(c *config.Config) error {
		var err error
		c.Workers, err = config.ParseWorkers(strconv.Itoa(*workers))
		return err
	}
	s.text("cpus", "", "the `LIST` of CPUs to run on, like 0-3,8 (default: up to 10 of those allowed)", func(c *config.Config, v string) (err error) {
		c.CPUs, err = units.ParseCPUs(v)
		return err
	})
	s.toggle("always-spread", "keep each role on its CPU, even while one CPU would do as well", func(c *config.Config) *bool { return &c.AlwaysSpread })
	s.text("emulate", "", "the `COST` in computation to burn on each packet: 5us, 6ns/byte or 2us+3ns/byte", func(c *config.Config, v string) (err error) {
		c.Emulate, err = config.ParseEmulated(v)
		return err
	})
	s.text("worker-speeds", "", "a `LIST` like 1,1,0.5 that divides the emulated cost on each worker", func(c *config.Config, v string) (err error) {
		c.WorkerSpeeds, c.SpeedsAt = nil, yamlfile.Position{}
		for field := range strings.SplitSeq(v, ",") {
			speed, err := config.ParseSpeed(field)
			if err != nil {
				return err
			}
			c.WorkerSpeeds = append(c.WorkerSpeeds, speed)
		}
		return nil
	})
	return s
}

func (s *settings) text(name, value, usage string, set func(*config.Config, string) error) {
	v := s.flags.String(name, value, usage)
	s.apply[name] = func(c *config.Config) error { return set(c, *v) }
}

func (s *settings) toggle(name, usage string, field func(*config.Config) *bool) {
	v := s.flags.Bool(name, false, usage)
	s.apply[name] = func(c *config.Config) error {
		*field(c) = *v
		return nil
	}
}

// readConfig reads a file into cfg.
func readConfig(cfg *config.Config, path string) error {
	cfg.VLANs = sync.OnceValue(hostcheck.VLANs)
	root, err := yamlfile.Read(path)
	if err != nil {
		return err
	}
	return cfg.Read(root)
}

// load returns the defaults, overridden by the file and then by the flags.
func (s *settings) load() (_ *config.Config, _ dataplane.Placement, err error) {
	cfg := s.defaults
	if *s.file != "" {
		err = readConfig(&cfg, *s.file)
	}
	s.flags.Visit(func(f *pflag.Flag) {
		if apply := s.apply[f.Name]; apply != nil && err == nil {
			if err = apply(&cfg); err != nil {
				err = fmt.Errorf("--%s: %w", f.Name, err)
			}
		}
	})
	if err == nil {
		err = cfg.Finish()
	}
	if err != nil {
		return nil, dataplane.Placement{}, err
	}
	placement, err := dataplane.Place(cfg.Workers, cfg.CPUs)
	return &cfg, placement, err
}
