package bench

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/base/thread"
	"braid/internal/lab/labtest"
)

// fake puts a shell script in a program's place.
func fake(t *testing.T, program dpdkProgram, script string) {
	dir := t.TempDir()
	labtest.Check(t, os.WriteFile(filepath.Join(dir, program.command), []byte("#!/bin/sh\n"+script), 0o700))
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
}

func TestMissingPeersAreNamedOnce(t *testing.T) {
	if len(thread.Allowed()) < 2 {
		t.Skip("the suite needs two CPUs")
	}
	// One program is absent, and the other lacks its driver.
	t.Setenv("PATH", t.TempDir())
	fake(t, eventdev, `echo 'EAL: failed to parse device "event_dsw0"' >&2; exit 1`)
	notes := ""
	labtest.Check(t, Peers(t.Context(), func(text string) { notes += text + "\n" }, func(r Result) { t.Errorf("%s has a row", r.Name) }))
	for _, name := range []string{"librte-crypto-ipsec-mb23", "librte-event-dsw23"} {
		if strings.Count(notes, name) != 1 {
			t.Errorf("%s is not named once in:\n%s", name, notes)
		}
	}
}

func TestPeersRatesAreRead(t *testing.T) {
	fake(t, cryptoPerf, `echo '#lcore id,Buffer Size(B)'; echo 1,1400,32,2000000,2000000,0,0,4.500,55.898,420.763`)
	if pps, err := (cipherWork{size: 1400}).ipsecMB(t.Context(), []int{0, 1}); pps != 4.5e6 || err != nil {
		t.Errorf("ipsec-mb: %v, %v", pps, err)
	}
	fake(t, eventdev, `printf '\r20.000 mpps avg 20.000 mpps\r40.000 mpps avg 30.000 mpps'; exec sleep 60`)
	if pps, err := dsw(t.Context(), 0, 1, 1000); pps != 40e6 || err != nil {
		t.Errorf("DSW: %v, %v", pps, err)
	}
}

func TestAPeerThatFailsIsQuoted(t *testing.T) {
	for _, status := range []string{"0", "1"} {
		fake(t, cryptoPerf, "echo no memory; exit "+status)
		if _, err := (cipherWork{}).ipsecMB(t.Context(), []int{0, 1}); err == nil || !strings.Contains(err.Error(), "no memory") {
			t.Errorf("status %s: %v", status, err)
		}
	}
}

func TestAPeerThatHangsIsEnded(t *testing.T) {
	fake(t, eventdev, "echo started; exec sleep 60")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	peer, start := 0, time.Now()
	_, err := eventdev.run(ctx, "", func(pid int, _ string) bool {
		peer = pid
		cancel()
		return false
	})
	if !errors.Is(err, context.Canceled) || time.Since(start) > 10*time.Second {
		t.Errorf("%v after %v", err, time.Since(start))
	}
	if peer == 0 || !errors.Is(syscall.Kill(peer, 0), syscall.ESRCH) {
		t.Errorf("process %d is still there", peer)
	}
}
