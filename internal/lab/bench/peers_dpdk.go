package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// peerTimeout is how long one run of a peer may take before it is killed.
const peerTimeout = 30 * time.Second

// dpdkProgram is one of DPDK's test programs.
type dpdkProgram struct {
	// name is what the user is told is missing, and packages is where Debian has it.
	name, packages string
	command        string
}

// run runs the program with no hugepages, devices or shared files, and returns
// its output. Unless watch is nil, it is given the process's id and the output so
// far whenever that grows, and can end the program by returning true.
func (d dpdkProgram) run(ctx context.Context, args string, watch func(pid int, output string) bool) (string, error) {
	running, stop := context.WithTimeout(ctx, peerTimeout)
	defer stop()
	cmd := exec.CommandContext(running, d.command, strings.Fields("--no-huge -m 1024 --no-pci --no-telemetry --no-shconf "+args)...)
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}, time.Second
	pipe, err := cmd.StdoutPipe()
	if err != nil {
		return "", err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); errors.Is(err, exec.ErrNotFound) {
		return "", missingPeer{d.name, d.packages}
	} else if err != nil {
		return "", err
	}
	var output []byte
	satisfied := false
	for chunk := make([]byte, 4096); err == nil && !satisfied; {
		var n int
		n, err = pipe.Read(chunk)
		output = append(output, chunk[:n]...)
		satisfied = n > 0 && watch != nil && watch(cmd.Process.Pid, string(output))
	}
	if satisfied {
		stop()
	}
	switch err := cmd.Wait(); {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case satisfied || err == nil:
		return string(output), nil
	case bytes.Contains(output, []byte("failed to parse device")): // its driver is not installed
		return "", missingPeer{d.name, d.packages}
	case running.Err() != nil:
		return "", fmt.Errorf("%s did not finish in %v:\n%s", d.command, peerTimeout, output)
	default:
		return "", fmt.Errorf("%s: %w:\n%s", d.command, err, output)
	}
}
