package dataplane

import (
	"context"
	"errors"
)

// Reload changes the policy, and loses and reorders nothing. New packets wait in
// the new scheduler while the old one drains. If it returns nil, packets from
// then on are of the new policy; drained is closed when the last of the old has left.
func (p *Pipeline) Reload(ctx context.Context, policy Policy) (drained <-chan struct{}, err error) {
	prog, err := p.compile(policy)
	if err != nil {
		return nil, err
	}
	prog.active = make(chan struct{})
	d, busy := p.dispatcher, false
	if err := p.do(ctx, &d.inbox, func() {
		if busy = d.admitting != d.program; !busy {
			d.admitting = prog
		}
	}); err != nil {
		return nil, err
	}
	if busy {
		return nil, errors.New("the packets from before the last reload are still queued; try again")
	}
	return prog.active, nil
}

// changeOver starts the next program once the last packet of the old has been released.
func (d *dispatcher) changeOver() {
	if old := d.program.board; old.Queued() > 0 || old.Out() > 0 {
		return
	}
	d.program = d.admitting
	d.program.board.TakeOver()
	d.pipeline.program.Store(d.program)
	d.gather(d.gathered && d.program.Gather)
	d.pipeline.seats.transmitter.ring()
	close(d.program.active)
}

// current returns the program of any job that the transmitter has seen.
func (t *transmitter) current() *program {
	if prog := t.pipeline.program.Load(); prog != t.program {
		t.program = prog
		for i := range t.egresses {
			e := &t.egresses[i]
			e.refill(fairSlots)
			e.link, e.fair, e.free = prog.links[i], prog.fair[i], 0
		}
	}
	return t.program
}
