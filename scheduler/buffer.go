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
	// unit is what a packet adds to the queue's length. It is 1 unless the scheduler
	// measures its queues in time.
	unit float64
	// evict drops one of the queue's packets, of which there must be one.
	evict func()
}

func newBuffer(limit int) *buffer { return &buffer{limit: limit} }

// join makes t a tenant of the buffer.
func (b *buffer) join(t *tenant, evict func()) {
	*t = tenant{buffer: b, unit: 1, evict: evict}
	b.tenants, b.longest = append(b.tenants, t), t
}

// victim returns the queue that must lose a packet if this one is to take another,
// or nil if there is room.
func (t *tenant) victim() *tenant {
	b := t.buffer
	if t.length()+t.unit >= b.longest.length() {
		b.longest = t
	}
	if b.count < b.limit {
		return nil
	}
	b.turn = after(b.turn, len(b.tenants))
	if other := b.tenants[b.turn]; other.length() > b.longest.length()+b.longest.unit {
		b.longest = other
	}
	for b.longest.count == 0 {
		b.turn = after(b.turn, len(b.tenants))
		b.longest = b.tenants[b.turn]
	}
	return b.longest
}

func (t *tenant) length() float64 { return float64(t.count) * t.unit }

func (t *tenant) grow(by int) { t.count, t.buffer.count = t.count+by, t.buffer.count+by }
