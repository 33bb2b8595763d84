package router

import (
	"fmt"
	"strings"

	"github.com/vishvananda/netlink"

	"braid/internal/linux/hostcheck"
)

// checkHost returns the ports' devices, or why braid must not start on this host.
func (r *router) checkHost() (devices []netlink.Link, err error) {
	if err := hostcheck.Privileges(); err != nil {
		return nil, err
	}
	for _, name := range r.cfg.PortNames() {
		device, err := hostcheck.Port(name)
		if err == nil {
			err = checkGuard(device)
		}
		if err != nil {
			return nil, err
		}
		devices = append(devices, device)
	}
	if err := r.keepGuards(devices); err != nil {
		return nil, err
	}
	warning, err := hostcheck.Forwarding(devices)
	if err != nil {
		return nil, err
	}
	if !r.cfg.Host.Bypass {
		bypassed, err := hostcheck.Bypassed(r.cfg.PortNames())
		if len(bypassed) > 0 {
			err = fmt.Errorf("forwarded traffic would bypass the host's %s", list(bypassed))
		}
		if err != nil {
			return nil, fmt.Errorf("%w; remove the cause, or pass --bypass-host-policy to run regardless", err)
		}
	}
	if warning != nil {
		r.log.Warn(warning.Error())
	}
	return devices, nil
}

// list names the first few of many.
func list(items []string) string {
	const shown = 3
	if len(items) > shown {
		items = append(items[:shown:shown], fmt.Sprintf("and %d more", len(items)-shown))
	}
	return strings.Join(items, ", ")
}
