package esp

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"
)

const stateVersion = 1

// state is what outlives the process, for one key in one direction.
type state struct {
	Version int `json:"version"`
	// Sequence is, outbound, a number that no packet has exceeded. Inbound it is
	// one that has arrived.
	Sequence *uint64 `json:"sequence,string"`
	// IVOffset is added to the sequence number to give the IV. It is drawn at
	// random, so that a lost state file is unlikely to make a nonce repeat.
	IVOffset uint64 `json:"iv_offset,string,omitempty"`
}

// stateFile is a state, locked against other processes.
type stateFile struct {
	path string
	lock *os.File
	state
}

// openState leaves Sequence nil if there is no file yet.
func openState(dir, name string) (_ *stateFile, err error) {
	f := &stateFile{path: filepath.Join(dir, name+".json")}
	if err = os.MkdirAll(dir, 0o700); err == nil {
		f.lock, err = os.OpenFile(filepath.Join(dir, name+".lock"), os.O_RDONLY|os.O_CREATE, 0o600)
	}
	if _, missing := os.Stat(dir); missing == nil && errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("cannot keep sequence numbers: %w", notOurs(dir, err))
	} else if err != nil {
		return nil, fmt.Errorf("cannot keep sequence numbers: %w; set state_dir to a folder that braid may write", err)
	}
	if err := unix.Flock(int(f.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.close()
		return nil, fmt.Errorf("another process uses the same key (%s is locked); give each its own", f.lock.Name())
	}
	if err := f.read(); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *stateFile) read() error {
	data, err := os.ReadFile(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, fs.ErrPermission):
		return notOurs(filepath.Dir(f.path), err)
	case err != nil:
		return err
	}
	switch err := json.Unmarshal(data, &f.state); {
	case f.Version > stateVersion:
		return fmt.Errorf("%s is of format %d, from a newer braid; run that, or change the key", f.path, f.Version)
	case err != nil || f.Version < 1 || f.Sequence == nil:
		return fmt.Errorf("%s is damaged, so the sequence numbers that were used are not known; change the key", f.path)
	}
	return nil
}

// write returns once the number is on the disk. A crash leaves the old or the new.
func (f *stateFile) write(sequence uint64) error {
	data, err := json.Marshal(state{stateVersion, &sequence, f.IVOffset})
	if err == nil {
		err = renameio.WriteFile(f.path, append(data, '\n'), 0o600, renameio.WithTempDir(filepath.Dir(f.path)))
	}
	var dir *os.File
	if err == nil {
		dir, err = os.Open(filepath.Dir(f.path))
	}
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if errors.Is(err, fs.ErrPermission) {
		err = notOurs(filepath.Dir(f.path), err)
	}
	if err != nil {
		return fmt.Errorf("save sequence numbers: %w", err)
	}
	f.Sequence = &sequence
	return nil
}

func (f *stateFile) close() { _ = f.lock.Close() }
