package esp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"
)

const (
	stateVersion        = 2
	stateName, lockName = "esp-state.json", "esp-state.lock"
	// mostEntries bounds the file, which also keeps the keys that are no longer in use.
	mostEntries = 1 << 18
)

// entry is what outlives the process, for one key in one direction.
type entry struct {
	// Key is the direction and a hash of the key.
	Key string `json:"key"`
	// Sequence is, outbound, a number that no packet has exceeded. Inbound it is
	// one that has arrived, or 0.
	Sequence *uint64 `json:"sequence,string"`
	// IVOffset is for older releases, which add it to the sequence number to give the IV.
	// It is drawn anew at each start and not used, so that they repeat none of these IVs.
	IVOffset uint64 `json:"iv_offset,string,omitempty"`
	// Owner is the byte of the lock file that the last process to use the key has
	// locked, for as long as it runs.
	Owner int64 `json:"owner,string,omitempty"`
}

// store is the state file of a folder. Several processes may share it, each with
// keys of its own, so it is changed only while byte 0 of the lock file is locked.
type store struct {
	dir   string
	lock  *os.File
	owner int64
	// usedBefore says that the folder had a lock file already.
	usedBefore bool

	entries []entry
	index   map[string]int
	// written is the file that the entries are from. It is kept open, so that no other
	// file can get its inode and be taken for it.
	written *os.File
}

func openStore(dir string) (_ *store, err error) {
	s := &store{dir: dir, owner: 1 + rand.Int64N(1<<62)}
	_, err = os.Stat(filepath.Join(dir, lockName))
	s.usedBefore = err == nil
	if err = os.MkdirAll(dir, 0o700); err == nil {
		s.lock, err = os.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if _, missing := os.Stat(dir); missing == nil && errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("cannot keep sequence numbers: %w", notOurs(dir, err))
	} else if err != nil {
		return nil, fmt.Errorf("cannot keep sequence numbers: %w; set state_dir to a folder that braid may write", err)
	}
	if _, err := s.lockByte(unix.F_OFD_SETLK, unix.F_WRLCK, s.owner); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// lockByte returns the kind of lock that the command reports.
func (s *store) lockByte(command int, kind int16, at int64) (int16, error) {
	for lock := (unix.Flock_t{Type: kind, Start: at, Len: 1}); ; {
		if err := unix.FcntlFlock(s.lock.Fd(), command, &lock); err == nil {
			return lock.Type, nil
		} else if !errors.Is(err, unix.EINTR) {
			return 0, fmt.Errorf("lock %s: %w; set state_dir to a folder on a local disk", s.lock.Name(), err)
		}
	}
}

// checkFree returns an error if another process that still runs has the entry's key.
func (s *store) checkFree(e entry) error {
	if e.Owner == 0 {
		return nil
	}
	kind, err := s.lockByte(unix.F_OFD_GETLK, unix.F_WRLCK, e.Owner)
	if err == nil && kind != unix.F_UNLCK {
		return inUse(s.lock.Name())
	}
	return err
}

func inUse(lock string) error {
	return fmt.Errorf("another process uses the same key (%s is locked); give each its own", lock)
}

// find returns an entry without a Sequence if the key has none.
func (s *store) find(key string) entry {
	if i, found := s.index[key]; found {
		return s.entries[i]
	}
	return entry{Key: key}
}

// update writes the entries that change returns, and returns once they are on the
// disk. change sees what other processes have written. A crash leaves the old file
// or the new.
func (s *store) update(change func() ([]entry, error)) error {
	if _, err := s.lockByte(unix.F_OFD_SETLKW, unix.F_WRLCK, 0); err != nil {
		return err
	}
	defer s.lockByte(unix.F_OFD_SETLK, unix.F_UNLCK, 0) //nolint:errcheck // the lock is ours to give back
	if err := s.read(); err != nil {
		return err
	}
	changed, err := change()
	if err != nil {
		return err
	}
	s.forget() // the entries are about to differ from the file
	for _, e := range changed {
		if i, found := s.index[e.Key]; found {
			s.entries[i] = e
		} else {
			s.index[e.Key], s.entries = len(s.entries), append(s.entries, e)
		}
	}
	if len(s.entries) > mostEntries {
		return fmt.Errorf("%s would have more than %d keys; change all keys, and name a new state_dir", s.path(), mostEntries)
	}
	return s.write()
}

func (s *store) path() string { return filepath.Join(s.dir, stateName) }

func (s *store) isMissing() bool {
	_, err := os.Stat(s.path())
	return errors.Is(err, fs.ErrNotExist)
}

func (s *store) read() error {
	if now, err := os.Stat(s.path()); err == nil && s.written != nil {
		if known, err := s.written.Stat(); err == nil && os.SameFile(known, now) {
			return nil
		}
	}
	var file struct {
		Version int     `json:"version"`
		Keys    []entry `json:"keys"`
	}
	s.entries, s.index = nil, map[string]int{}
	s.forget()
	if found, err := readState(s.path(), &file, &file.Version); err != nil || !found {
		return err
	}
	if file.Version != stateVersion || file.Keys == nil {
		return damaged(s.path())
	}
	for i, e := range file.Keys {
		if s.index[e.Key] = i; e.Sequence == nil || len(s.index) <= i {
			return damaged(s.path())
		}
	}
	s.entries = file.Keys
	return nil
}

// readState decodes a state file of any version that this braid knows.
func readState[T any](path string, into *T, version *int) (found bool, _ error) {
	data, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case errors.Is(err, fs.ErrPermission):
		return false, notOurs(filepath.Dir(path), err)
	case err != nil:
		return false, err
	}
	switch err := json.Unmarshal(data, into); {
	case *version > stateVersion:
		return false, fmt.Errorf("%s is of format %d, from a newer braid; run that, or change the keys", path, *version)
	case err != nil || *version < 1:
		return false, damaged(path)
	}
	return true, nil
}

func damaged(path string) error {
	return fmt.Errorf("%s is damaged, so the sequence numbers that were used are not known; change the keys, and then remove the file", path)
}

// write gives each key a line.
func (s *store) write() error {
	text := bytes.NewBuffer(make([]byte, 0, 160*len(s.entries)))
	fmt.Fprintf(text, "{\"version\":%d,\"keys\":[\n", stateVersion)
	for i, encoder := 0, json.NewEncoder(text); i < len(s.entries); i++ {
		if i > 0 {
			text.WriteByte(',')
		}
		if err := encoder.Encode(&s.entries[i]); err != nil {
			return err
		}
	}
	text.WriteString("]}\n")
	if err := replace(s.path(), text.Bytes()); err != nil {
		return err
	}
	s.written, _ = os.Open(s.path()) // without it, the file is read again
	return nil
}

// replace returns once the file is on the disk.
func replace(path string, data []byte) error {
	err := renameio.WriteFile(path, data, 0o600, renameio.WithTempDir(filepath.Dir(path)))
	var dir *os.File
	if err == nil {
		dir, err = os.Open(filepath.Dir(path))
	}
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if errors.Is(err, fs.ErrPermission) {
		err = notOurs(filepath.Dir(path), err)
	}
	if err != nil {
		return fmt.Errorf("save sequence numbers: %w", err)
	}
	return nil
}

func (s *store) forget() {
	_ = s.written.Close() // it may be nil
	s.written = nil
}

func (s *store) close() {
	s.forget()
	_ = s.lock.Close()
}
