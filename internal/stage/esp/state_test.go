package esp

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func tryOpen(dir string, tunnels ...*Tunnel) error {
	k := NewKeyring(dir, true, slog.Default())
	return errors.Join(k.Open(tunnels), k.Close(true))
}

func stored(t *testing.T, dir, key string) uint64 {
	s := store{dir: dir}
	if check(t, s.read()); s.find(key).Sequence == nil {
		t.Fatalf("the store lacks %s", key)
	}
	return *s.find(key).Sequence
}

func withKey(b byte) *Tunnel {
	t := loop(false)
	t.Out = &SA{SPI: 0x100, Key: NewKey(bytes.Repeat([]byte{b}, 20))}
	t.In = t.Out
	return t
}

func TestBadStateIsRefused(t *testing.T) {
	for content, want := range map[string]string{
		"": "damaged", `{"version":1}`: "damaged", `{"version":1,"seq`: "damaged", `{"version":2}`: "which lacks them", `{"version":3}`: "newer braid",
	} {
		if err := tryOpen(seed(t, loop(false), "out", content), loop(false)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("format 1, %q: %v", content, err)
		}
	}
	for content, want := range map[string]string{
		"": "damaged", `{"version":2}`: "damaged", `{"version":2,"keys":[{"key":"a"}]}`: "damaged", `{"version":2,"keys":[`: "damaged", `{"version":3}`: "newer braid",
	} {
		dir := t.TempDir()
		check(t, os.WriteFile(filepath.Join(dir, stateName), []byte(content), 0o600))
		if err := tryOpen(dir, loop(false)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestFormat1IsTakenOverAndClosedToOlderReleases(t *testing.T) {
	const content = `{"version":1,"sequence":"41","iv_offset":"5"}`
	tunnel := loop(false)
	dir := seed(t, tunnel, "out", content)
	base := filepath.Join(dir, "esp-"+outName(tunnel))

	older, err := os.Create(base + ".lock")
	check(t, errors.Join(err, unix.Flock(int(older.Fd()), unix.LOCK_EX)))
	if err := tryOpen(dir, tunnel); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Errorf("beside an older braid that has the key: %v", err)
	}
	check(t, older.Close())

	for want := uint64(42); want <= 44; want++ {
		e := open(t, dir, tunnel)
		if esp := e.seal().Transport(); uint64(be.Uint32(esp[4:])) != want {
			t.Errorf("got %x, want number %d", esp[:16], want)
		}
		check(t, e.Close(true))
		if text, _ := os.ReadFile(base + ".json"); !strings.HasPrefix(string(text), `{"version":2`) {
			t.Errorf("an older braid would still read %s", text)
		}
		if want == 43 { // as if a crash had come before the old file was marked
			check(t, os.WriteFile(base+".json", []byte(content), 0o600))
		}
	}
}

func TestProcessesShareAFolder(t *testing.T) {
	dir, tunnels := t.TempDir(), []*Tunnel{withKey(1), withKey(2)}
	a, b := open(t, dir, tunnels[0]), open(t, dir, tunnels[1])
	if err := tryOpen(dir, withKey(3), tunnels[1]); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Errorf("a third with the second's key: %v", err)
	}
	a.seal()
	b.seal()
	b.seal()
	check(t, errors.Join(b.Close(true), a.Close(true)))
	for i, tunnel := range tunnels {
		if got := stored(t, dir, outName(tunnel)); got != uint64(i+1) {
			t.Errorf("process %d has left the number %d", i, got)
		}
	}
}
