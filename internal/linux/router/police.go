package router

import (
	"errors"
	"fmt"
	"sync/atomic"

	"braid/bpf"
	"braid/dataplane"
	"braid/internal/config"
	"braid/internal/linux/mirror"
	"braid/telemetry"
)

// policers hold what Linux forwards out of the paced ports to their rates. A port gets
// one when it first has a rate, and keeps it, as the transmitter may still be using it.
type policers struct {
	ofPort [config.MaxPorts]atomic.Pointer[bpf.Policer]
	warned map[string]bool
}

// shareLines lets the transmitter share each paced port with Linux.
func (r *router) shareLines(cfg *config.Config, policy *dataplane.Policy) {
	for i, port := range cfg.Ports {
		if port.Rate == 0 {
			continue
		}
		policer := r.policers.ofPort[i].Load()
		if policer == nil {
			var err error
			if policer, err = bpf.NewPolicer(); err != nil {
				r.warnUnpoliced(port.Name, err)
				continue
			}
			r.policers.ofPort[i].Store(policer)
		}
		line := policy.Lines[port.Name]
		line.Settle = policer.Settle
		policy.Lines[port.Name] = line
	}
}

// police brings the policers in line with the config and the devices.
func (r *router) police(devices []mirror.Port) {
	for i, port := range r.cfg.Ports {
		policer, index := r.policers.ofPort[i].Load(), 0
		if policer == nil {
			continue
		}
		if device := devices[i].Device; device != nil && port.Rate > 0 {
			index = device.Attrs().Index
		}
		if err := policer.Police(index, port.Rate, port.FrameOverhead, port.MPU); err != nil {
			r.warnUnpoliced(port.Name, err)
		}
	}
}

// warnUnpoliced logs each problem once.
func (r *router) warnUnpoliced(port string, err error) {
	problem := fmt.Sprintf("port %s: its rate does not hold for traffic that Linux forwards: %v", port, err)
	if errors.Is(err, errors.ErrUnsupported) {
		problem = "a port's rate does not hold for traffic that Linux forwards, because this kernel has no tcx; use Linux 6.6 or later"
	}
	if r.policers.warned == nil {
		r.policers.warned = map[string]bool{}
	}
	if !r.policers.warned[problem] {
		r.policers.warned[problem] = true
		r.log.Warn(problem)
	}
}

func (ps *policers) describe(ports []telemetry.Port) {
	for i := range ports {
		if policer := ps.ofPort[i].Load(); policer != nil {
			ports[i].Policed = policer.Dropped()
		}
	}
}

func (ps *policers) detach() {
	for i := range ps.ofPort {
		if policer := ps.ofPort[i].Load(); policer != nil {
			_ = policer.Police(0, 0, 0, 0) // detaching cannot fail
		}
	}
}
