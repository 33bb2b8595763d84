package esp

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// migration takes over the state files of format 1, which had one file and one lock
// for each key and direction. Once a key's numbers are safe in the store, its old
// file is made to say that it is of format 2. An older braid then refuses the key,
// where it would otherwise use the same numbers again.
type migration struct {
	dir     string
	present map[string]bool // by key
	taken   []string        // paths
	locks   []*os.File
}

func startMigration(dir string) (*migration, error) {
	files, err := os.ReadDir(dir)
	m := &migration{dir: dir, present: map[string]bool{}}
	for _, file := range files {
		if name, isState := strings.CutSuffix(file.Name(), ".json"); isState {
			m.present[strings.TrimPrefix(name, "esp-")] = true
		}
	}
	return m, err
}

// merge returns the entry with what the key's old file adds to it.
func (m *migration) merge(e entry) (entry, error) {
	if !m.present[e.Key] {
		return e, nil
	}
	base := filepath.Join(m.dir, "esp-"+e.Key)
	if lock, err := os.Open(base + ".lock"); err == nil {
		if m.locks = append(m.locks, lock); unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
			return e, inUse(lock.Name())
		}
	}
	var old struct {
		Version int `json:"version"`
		entry
	}
	path := base + ".json"
	switch found, err := readState(path, &old, &old.Version); {
	case err != nil || !found:
		return e, err
	case old.Version == stateVersion && e.Sequence == nil:
		return e, fmt.Errorf("%s says that its numbers have moved to %s, which lacks them; change the key", path, stateName)
	case old.Version == stateVersion:
		return e, nil
	case old.Sequence == nil:
		return e, damaged(path)
	}
	// Both have numbers if a crash came between the two steps.
	if e.Sequence == nil || *old.Sequence > *e.Sequence {
		e.Sequence = old.Sequence
	}
	m.taken = append(m.taken, path)
	return e, nil
}

// retire marks the old files. Call it once the store has their numbers.
func (m *migration) retire() (err error) {
	for _, path := range m.taken {
		err = errors.Join(err, replace(path, fmt.Appendf(nil, "{\"version\":%d,\"moved_to\":%q}\n", stateVersion, stateName)))
	}
	return err
}

func (m *migration) close() {
	for _, lock := range m.locks {
		_ = lock.Close()
	}
}
