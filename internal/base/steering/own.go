package steering

import "sync"

// own has the IDs of the tc programs that this process has attached. Without
// CAP_SYS_ADMIN it could not tell them from others by their names.
var own sync.Map

// Own notes that the BPF program with this ID is braid's.
func Own(id uint32) { own.Store(id, true) }

// IsOwn reports whether Own has been told of the ID.
func IsOwn(id uint32) bool {
	_, ok := own.Load(id)
	return ok
}
