package router

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"braid/dataplane"
	"braid/internal/config"
	"braid/internal/config/policy"
)

// Loader reads the configuration, as it is now.
type Loader func() (*config.Config, dataplane.Placement, error)

// Reload implements control.Router. The supervisor does the work.
func (r *router) Reload(ctx context.Context) (string, error) {
	result := make(chan reloaded, 1)
	select {
	case r.reloadRequests <- result:
	case <-ctx.Done():
		return "", ctx.Err()
	}
	done := <-result
	if done.err != nil {
		return "", fmt.Errorf("%w; the old config keeps running", done.err)
	}
	lines := []string{fmt.Sprintf("reloaded: scheduler %s, order %s, classes %d", done.cfg.Scheduler, done.cfg.Order, len(done.cfg.Classes))}
	return strings.Join(append(lines, done.warnings...), "\n"), nil
}

// reloaded is the config that is in force after a reload, and why it was refused.
type reloaded struct {
	cfg *config.Config
	// warnings name the protection that the reload took away.
	warnings []string
	err      error
}

func (r *router) reload(ctx context.Context) reloaded {
	old := r.cfg
	err := r.tryReload(ctx)
	if err != nil {
		r.refusedReloads.Add(1)
		r.log.Error("reload refused; the old config keeps running", "error", err)
	} else {
		r.reloads.Add(1)
		r.log.Info("reloaded", "scheduler", r.cfg.Scheduler, "order", r.cfg.Order.String(), "classes", len(r.cfg.Classes))
	}
	return reloaded{r.cfg, r.warnOfLosses(old), err}
}

// warnOfLosses logs what the old config protected and the present one may not, and returns that for the answer.
func (r *router) warnOfLosses(old *config.Config) (lines []string) {
	for _, l := range lossesOf(old, r.cfg) {
		r.warnOfEach("the reload "+l.what, "names", l.names)
		lines = append(lines, l.String())
	}
	if old.FailsClosed() && !r.cfg.FailsClosed() {
		const open = "no tunnel or drop rule is left: all traffic is forwarded unfiltered and in the clear"
		r.log.Warn(open)
		lines = append(lines, open)
	}
	return lines
}

func (r *router) tryReload(ctx context.Context) error {
	cfg, placement, err := r.load()
	if err != nil {
		return err
	}
	if fixed := r.needsRestart(cfg, placement); len(fixed) > 0 {
		return fmt.Errorf("a change of %s needs a restart", strings.Join(fixed, ", "))
	}
	r.logWarnings(cfg)
	pol, err := r.policyOf(cfg, r.wantsIPsec.Load())
	if err != nil {
		return err
	}
	// For the change-over, the XDP programs follow both configs.
	err = r.steer(r.cfg, cfg)
	var drained <-chan struct{}
	if r.followUplinks(false, r.cfg, cfg); err == nil {
		drained, err = r.pipeline.Reload(ctx, pol)
	}
	if err == nil {
		r.cfg = cfg
		r.listTunnels(cfg)
		r.mirror.SetBypass(cfg.Host.Bypass)
		r.bypass.Store(cfg.Host.Bypass)
		r.carriesIPsec.Store(policy.CarriesIPsec(&pol))
		r.obeyFirewall()
		select {
		case <-drained:
		case <-time.After(2 * time.Second): // a deep backlog; it goes on draining
		}
	}
	r.renewUplinks()
	return errors.Join(err, r.steer(r.cfg))
}

// steer has the XDP programs steer the tunnels of all the configs, and be guards
// if any of them fails closed.
func (r *router) steer(configs ...*config.Config) error {
	var spis []uint32
	for _, cfg := range configs {
		for _, t := range cfg.Tunnels {
			if t.In != nil {
				spis = append(spis, t.In.SPI)
			}
		}
	}
	r.failClosed.Store(slices.ContainsFunc(configs, (*config.Config).FailsClosed))
	err := errors.Join(r.host.SetTunnels(spis), r.changeNetworks(func(n *networks) { n.config = networksOf(configs) }))
	for _, p := range r.ports {
		err = errors.Join(err, p.updateSteering())
	}
	return err
}

func (r *router) needsRestart(cfg *config.Config, placement dataplane.Placement) (keys []string) {
	old, was := r.cfg, r.placement
	for key, changed := range map[string]bool{
		"ports":              !slices.Equal(cfg.PortNames(), old.PortNames()),
		"workers":            len(placement.Workers) != len(was.Workers),
		"cpus":               !slices.Equal(cfg.CPUs, old.CPUs),
		"listen":             cfg.Listen != old.Listen,
		"control":            cfg.Control != old.Control,
		"state_dir":          cfg.StateDir != old.StateDir,
		"queue_limit upward": cfg.QueueLimit > r.queueLimit,
		"generic_xdp":        cfg.Host.GenericXDP != old.Host.GenericXDP,
		"force_copy":         cfg.Host.ForceCopy != old.Host.ForceCopy,
		"busy_poll":          cfg.Host.BusyPoll != old.Host.BusyPoll,
		"huge_pages":         cfg.Host.HugePages != old.Host.HugePages,
		"connections":        cfg.Host.Connections != old.Host.Connections,
		"pprof":              cfg.Host.Pprof != old.Host.Pprof,
	} {
		if changed {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}
