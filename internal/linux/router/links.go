package router

import (
	"slices"
	"sync"

	"braid/internal/base/steering"
	"braid/internal/linux/hostcheck"
)

// links is what the router has last heard of the host's interfaces.
type links struct {
	mu       sync.Mutex
	warnings []string
}

// linksChanged has the XDP programs steer the links' frames, and logs what is newly left to Linux.
func (r *router) linksChanged(all []hostcheck.Interface, steered steering.Links) {
	r.links.mu.Lock()
	defer r.links.mu.Unlock()
	var warnings []string
	if err := r.host.Follow(steered); err != nil {
		warnings = append(warnings, "some VLANs are left to Linux, as the XDP program cannot be told of them: "+err.Error())
	}
	for _, i := range all {
		warnings = append(warnings, i.Warnings()...)
	}
	for _, w := range warnings {
		if !slices.Contains(r.links.warnings, w) {
			r.log.Warn(w)
		}
	}
	r.links.warnings = warnings
}
