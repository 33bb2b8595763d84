// Package promises_test holds braid to the two promises of a release: that a
// program written against it keeps working, and that the tunnel state which it
// has written still opens. The lists in testdata say what has been released.
package promises_test

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"braid"
	"braid/internal/cli"
	"braid/internal/lab/labtest"
)

// program is the path of this test binary, which stands in for braid.
var program string

// The tests run braid as a process, as its users do. That process is the test
// binary itself, which saves building another.
func TestMain(m *testing.M) {
	const marker = "BRAID_TEST_IS_BRAID"
	if os.Getenv(marker) != "" {
		braid.Main()
	}
	os.Setenv(marker, "1")
	program, _ = os.Executable()
	os.Exit(m.Run())
}

const repository = "../.."

var check = labtest.Check

// command returns a braid command that is killed if it takes more than a minute.
func command(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	return exec.CommandContext(ctx, program, args...)
}

// probe runs a command line in this process, and returns all that it prints. It
// is for the hundreds of short questions that would be slow as processes.
func probe(args ...string) (text string, ok bool) {
	var out strings.Builder
	status := cli.Run(args, &out, &out)
	return strings.TrimSpace(out.String()), status == 0
}

// output returns the standard output of a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, &stderr)
	}
	return out
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

// writeFile writes a file that only its owner can read, as a key file must be,
// and returns its path.
func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
