package scheduler

// buffer is the room that a scheduler's queues share. Any one queue may fill it.
// When it is full, the longest queue loses a packet, so every busy queue can count
// on an equal part, and an idle one takes none.
type buffer struct {
	count, limit int
	tenants      []*tenant
	// longest is so as far as arrivals have shown. A queue that gets none may be
	// longer, so each overflow also looks at one more tenant, in turn.
	longest *tenant
	turn    int
}

// tenant is one queue's part of a buffer.
type tenant struct {
	buffer *buffer
	count  int
	// evict drops one of the queue's packets, of which there must be one.
	evict func()
}

func newBuffer(limit int) *buffer { return &buffer{limit: limit} }

// join makes t a tenant of the buffer.
func (b *buffer) join(t *tenant, evict func()) {
	*t = tenant{buffer: b, evict: evict}
	b.tenants, b.longest = append(b.tenants, t), t
}

// victim returns the queue that must lose a packet if this one is to take another,
// or nil if there is room.
func (t *tenant) victim() *tenant {
	b := t.buffer
	if t.count+1 >= b.longest.count {
		b.longest = t
	}
	if b.count < b.limit {
		return nil
	}
	b.turn = after(b.turn, len(b.tenants))
	if other := b.tenants[b.turn]; other.count > b.longest.count+1 {
		b.longest = other
	}
	for b.longest.count == 0 {
		b.turn = after(b.turn, len(b.tenants))
		b.longest = b.tenants[b.turn]
	}
	return b.longest
}

func (t *tenant) grow(by int) { t.count, t.buffer.count = t.count+by, t.buffer.count+by }
