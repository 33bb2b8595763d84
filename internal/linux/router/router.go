// Package router is the pipeline on a Linux host: ports on AF_XDP, routes from
// the kernel, and the HTTP endpoints.
package router

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/bpf"
	"braid/dataplane"
	"braid/internal/config"
	"braid/internal/config/policy"
	"braid/internal/linux/conntrack"
	"braid/internal/linux/mirror"
	"braid/internal/linux/xfrm"
	"braid/internal/stage/esp"
	"braid/internal/stage/fib"
	"braid/internal/stage/forward"
	"braid/internal/stage/inet"
)

// stallAfter is long beside a scheduling hiccup, and short beside a TCP timeout.
const stallAfter = 500 * time.Millisecond

type router struct {
	cfg       *config.Config // the supervisor's, once that runs
	placement dataplane.Placement
	log       *slog.Logger

	load                    Loader
	hangUp                  <-chan os.Signal
	reloadRequests          chan chan<- reloaded
	reloads, refusedReloads atomic.Uint64
	queueLimit              int // that the frames were counted for
	failClosed              atomic.Bool
	cleanups                []func()

	host     *bpf.Host
	tap      *bpf.Tap
	memory   []byte
	ports    []*port
	policers policers
	forward  *forward.Router
	mirror   *mirror.Mirror
	links    links
	captures captures
	networks networks
	// everUplinks and uplinkProblems are the supervisor's.
	everUplinks    map[*fib.Link]bool
	uplinkProblems map[string]bool

	// bypass says that braid skips the firewall.
	bypass atomic.Bool
	// connections and ipsec are nil on a kernel that lacks netfilter or XFRM.
	connections *conntrack.Follower
	obeyed      struct {
		sync.Mutex
		conntrack.Policy
		bypassed bool
	}
	ipsec     *xfrm.Follower
	stopIPsec func()
	// wantsIPsec says that the policy was made for Linux's associations, and carriesIPsec that it had room for them.
	wantsIPsec, carriesIPsec atomic.Bool
	ipsecRequests            chan chan<- error

	pipeline *dataplane.Pipeline
	// busy says that a role may still be running.
	busy    bool
	keyring *esp.Keyring
	tunnels tunnelList
	// devices has the latest state of the ports, if it is news.
	devices chan []mirror.Port
	// started says that the fields above are set, and stopping that they are
	// about to be closed.
	started, stopping atomic.Bool
}

// Run forwards until ctx ends. Whatever happens, it leaves the host as it was,
// but for the guards of a policy that fails closed.
// load is for reloads, on SIGHUP and from the control socket.
func Run(ctx context.Context, cfg *config.Config, placement dataplane.Placement, load Loader, log *slog.Logger) error {
	hangUp := make(chan os.Signal, 1)
	signal.Notify(hangUp, unix.SIGHUP)
	defer signal.Stop(hangUp)
	r := &router{
		load: load, hangUp: hangUp, reloadRequests: make(chan chan<- reloaded), queueLimit: cfg.QueueLimit,
		cfg: cfg, placement: placement, log: log, devices: make(chan []mirror.Port, 1),
		ipsecRequests: make(chan chan<- error), stopIPsec: func() {}, everUplinks: map[*fib.Link]bool{},
	}
	r.bypass.Store(cfg.Host.Bypass)
	defer func() {
		for _, cleanup := range slices.Backward(r.cleanups) {
			cleanup()
		}
	}()
	devices, err := r.checkHost()
	if err != nil {
		return err
	}
	if err := r.serveHTTP(); err != nil {
		return err
	}
	if err := r.serveControl(); err != nil {
		return err
	}
	if err := r.attach(devices); err != nil {
		return err
	}
	if err := r.build(); err != nil {
		return err
	}
	return r.run(ctx)
}

func (r *router) atExit(cleanup func()) { r.cleanups = append(r.cleanups, cleanup) }

// untilExit runs f until the router exits, or until the result is called. Both wait for it.
func (r *router) untilExit(f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	r.atExit(stop)
	return stop
}

// attach puts the programs in place. Until there are sockets, they leave
// transit traffic to Linux or, as guards, drop it.
func (r *router) attach(devices []netlink.Link) (err error) {
	// Without CAP_IPC_LOCK the frames count against this limit.
	var limit unix.Rlimit
	if unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}) != nil && unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil {
		_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: limit.Max, Max: limit.Max})
	}
	if r.host, err = bpf.NewHost(); err != nil {
		return err
	}
	r.atExit(func() { _ = r.host.Close() })
	if err := errors.Join(r.seedLocals(), r.steer(r.cfg)); err != nil {
		return err
	}
	for _, device := range devices {
		p := &port{router: r, name: device.Attrs().Name}
		if err := p.attach(device); err != nil {
			return err
		}
		r.ports = append(r.ports, p)
		r.atExit(p.close)
	}
	if r.tap, err = bpf.OpenTap(); err != nil {
		return err
	}
	r.atExit(func() { _ = r.tap.Close() })
	r.captures.host, r.captures.tap = r.host, r.tap
	return nil
}

func (r *router) build() error {
	table, err := fib.New()
	if err != nil {
		return err
	}
	r.forward = forward.New(table, len(r.ports))
	if err := r.openFirewall(); err != nil {
		return err
	}
	if err := r.openIPsec(); err != nil {
		return err
	}

	pool, err := r.mapFrames()
	if err != nil {
		return err
	}
	resolver, err := startResolver(func(w forward.Wanted) { r.mirror.Use(w.Link, w.Addr) })
	if err != nil {
		return err
	}
	r.atExit(resolver.close)
	retrier := r.forward.Retrier(resolver.want)
	cfg := dataplane.Config{
		Pool:         pool,
		Placement:    r.placement,
		StallAfter:   stallAfter,
		LimitedPunts: forward.ErrorPunts,
		QueuedPunts:  forward.QueuedPunts,
		Punt:         r.punt,
		Parked:       forward.Unresolved,
		Retry:        retrier.Retry,
		GiveUp:       retrier.GiveUp,
		Again:        inet.Again,
		Captured:     &r.captures,
	}
	if err := binary.Read(rand.Reader, binary.NativeEndian, &cfg.Key); err != nil {
		return err
	}
	for _, p := range r.ports {
		cfg.Ports = append(cfg.Ports, p.Port)
	}
	r.keyring = esp.NewKeyring(r.cfg.StateDir, true, r.log)
	r.atExit(func() {
		if err := r.keyring.Close(!r.busy); err != nil {
			r.log.Warn("cannot save the tunnels' state", "error", err)
		}
	})
	r.logWarnings(r.cfg)
	pol, err := r.policyOf(r.cfg, false)
	if err != nil {
		return err
	}
	if r.pipeline, err = dataplane.New(cfg, pol); err != nil {
		return err
	}
	hooks := mirror.Hooks{Local: r.setLocal, Ports: r.portsChanged, Links: r.linksChanged, Routes: r.routesChanged, Log: r.log}
	if r.mirror, err = mirror.Start(r.forward.Routing, r.cfg.PortNames(), r.cfg.Host.Bypass, hooks); err != nil {
		return err
	}
	r.atExit(r.mirror.Close)
	r.renewUplinks()
	r.followFirewall()
	r.followTunnels()
	return nil
}

func (r *router) logWarnings(cfg *config.Config) {
	for _, w := range cfg.Warnings {
		r.log.Warn(w.String())
	}
}

func (r *router) policyOf(cfg *config.Config, ipsec bool) (dataplane.Policy, error) {
	pol, err := policy.Build(cfg, policy.Env{Placement: r.placement, Ports: cfg.PortNames(), Router: r.forward, Keyring: r.keyring, Live: true, IPsec: ipsec})
	if err == nil {
		r.shareLines(cfg, &pol)
	}
	return pol, err
}

// setLocal may fail on a host with very many addresses. Packets to the rest
// then reach Linux as punts.
func (r *router) setLocal(vrf uint32, addr netip.Addr, local bool) {
	if err := r.host.SetLocalIn(vrf, addr, local); err != nil {
		r.log.Debug("cannot tell the XDP program of an address", "address", addr, "error", err)
	}
}

func (r *router) portsChanged(ports []mirror.Port) {
	for i, p := range ports {
		if p.Link != nil {
			r.forward.SetPort(i, p.Link)
		}
	}
	select {
	case <-r.devices:
	default:
	}
	r.devices <- ports
}
