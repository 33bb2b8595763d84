package bench

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"braid/internal/lab"
)

// contender is a way to forward from r0 to r1, with one CPU of its own.
type contender struct {
	name, what string
	start      func(ctx context.Context, line *lab.Line, cpu int) (stop func(), err error)
}

func contenders(note func(string)) []contender {
	all := []contender{
		{"braid", "full routing", startBraid},
		{"linux", "full routing, in the generator's softirq", func(context.Context, *lab.Line, int) (func(), error) { return func() {}, nil }},
	}
	if _, err := exec.LookPath("dpdk-testpmd"); err != nil {
		note("dpdk-testpmd is left out; Debian has it in dpdk-dev and librte-net-af-xdp23")
		return all
	}
	return append(all, contender{"testpmd", "MAC rewrite only", startTestpmd})
}

func startBraid(ctx context.Context, line *lab.Line, cpu int) (func(), error) {
	p, err := line.Router.Braid(ctx, "--port", "r0", "--port", "r1", "--cpus", strconv.Itoa(cpu))
	return func() { _ = p.Stop(syscall.SIGTERM) }, err
}

func startTestpmd(ctx context.Context, line *lab.Line, cpu int) (func(), error) {
	cmd := exec.Command("stdbuf", strings.Fields(fmt.Sprintf(`-oL dpdk-testpmd --no-huge -m 512 --no-pci --no-telemetry --no-shconf --lcores 0@%d,1@%[1]d
		--vdev net_af_xdp0,iface=r0,busy_budget=0 --vdev net_af_xdp1,iface=r1,busy_budget=0
		-- --forward-mode=mac --total-num-mbufs=32768 --eth-peer=1,%v`, cpu, lab.MAC("b0")))...)
	// It forwards until its input closes.
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	p, err := line.Router.Run(cmd)
	if err != nil {
		return nil, err
	}
	stop := func() {
		_ = input.Close()
		_ = p.Wait(10 * time.Second)
	}
	for tries := 0; !strings.Contains(p.Output(), "Press enter to exit"); tries++ {
		select {
		case <-time.After(20 * time.Millisecond):
			if tries < 1500 && ctx.Err() == nil {
				continue
			}
		case <-p.Done():
		}
		stop()
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("it did not start: %s", p.Output()))
	}
	return stop, nil
}
