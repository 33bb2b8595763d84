// Package labtest has what the tests on a real kernel share.
package labtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/linux/hostcheck"
)

// Missing skips a test that lacks something. In CI, which must have
// everything, it fails the test.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal("needs " + what)
	}
	t.Skip("needs " + what)
}

// Root requires the privileges to build namespaces and run a router.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 || hostcheck.Privileges() != nil {
		Missing(t, "root, for network namespaces and XDP; run sudo scripts/test")
	}
}

// Long skips a test under -short, which is how the race detector runs.
func Long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

// Flaky marks a test that succeeded only on a later try. Unless it then fails, it
// ends as skipped and not as passed, and scripts/test and scripts/qemu list it.
func Flaky(t testing.TB, try int) {
	t.Cleanup(func() {
		if t.Failed() {
			return
		}
		line := fmt.Sprintf("%s passed only on try %d", t.Name(), try)
		if name := os.Getenv("BRAID_FLAKY"); name != "" {
			list, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
			Check(t, err)
			_, err = fmt.Fprintln(list, line)
			Check(t, errors.Join(err, list.Close()))
		}
		t.Skip("flaky: " + line)
	})
}

// Tools requires programs.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Missing(t, name+"; sudo scripts/test installs it")
		}
	}
}

// Isolate runs the test again in a process that has a network namespace of its
// own. It returns true there, and false in the parent, which must then return.
func Isolate(t *testing.T) bool {
	t.Helper()
	const marker = "BRAID_TEST_ISOLATED"
	if os.Getenv(marker) == t.Name() {
		return true
	}
	Root(t)
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), marker+"="+t.Name())
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	out, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Logf("%s", out)
	return false
}

// Eventually fails the test unless check returns nil within the limit.
func Eventually(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(limit); ; time.Sleep(10 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", limit, err)
		}
	}
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}
