package wire_test

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"braid/internal/lab"
)

// A marked block is a file to write on the gateway, or commands to run there.
var gatewayExample = regexp.MustCompile("(?s)<!-- gateway(?: file: (\\S+))? -->\n```\\w+\n(.*?)```")

// follow does what a page says on A, with the lab's names for the ports and a folder for /etc. Once
// braid runs, it calls traffic. It returns what the commands have printed.
func (w *wan) follow(page string, traffic func(router)) (printed string) {
	t, dir := w.t, shortDir(w.t)
	socket := dir + "/control"
	local := strings.NewReplacer("eth1", "r0", "eth2", "r1", "/etc/", dir+"/", "sudo ", "", "braid status", "braid status --control "+socket)
	program, err := os.Executable()
	check(t, err)
	var r router
	for _, m := range gatewayExample.FindAllStringSubmatch(readFile(t, "../../docs/"+page), -1) {
		name, text := local.Replace(m[1]), local.Replace(m[2])
		if name != "" {
			check(t, os.MkdirAll(filepath.Dir(name), 0o700))
			check(t, os.WriteFile(name, []byte(text), 0o600))
			continue
		}
		for line := range strings.Lines(text) {
			if args, isRun := strings.CutPrefix(line, "braid run"); isRun {
				p, err := w.Router.RunRouter(t.Context(), exec.Command(program, append([]string{"run", "--control", socket}, strings.Fields(args)...)...))
				check(t, err)
				r = adopt(t, p, socket)
				traffic(r)
				continue
			}
			printed += sh(t, w.Router, fmt.Sprintf("%sbraid() { %s \"$@\"; }\n%s", w.charons[0].shell(), program, line))
		}
	}
	if r.Process == nil {
		t.Fatalf("%s never starts braid", page)
	}
	r.stop()
	return printed
}

func TestGuestTheGatewayPages(t *testing.T) {
	w := newWAN(t)
	w.startSwans([2]string{"", strings.ReplaceAll(swanConfig(1, outer4, "", ""), "for-the-tests-alone", "replace-this-secret")})
	carried := func(r router, streams ...lab.Stream) {
		r.awaitTunnel(isCarried)
		for _, s := range streams {
			before := kernelForwarded(t, w.Router)
			s.Flows = 1
			result := send(t, s)
			if intact(t, result); kernelForwarded(t, w.Router)-before > int(result.Sent)/3 {
				t.Errorf("Linux has forwarded much of the stream to %v:\n%s", s.Dst, r.ask("status"))
			}
		}
	}
	there, back := w.bothWays(500 * time.Millisecond)[0], w.bothWays(500 * time.Millisecond)[1]
	back.Dst = netip.AddrPortFrom(lab.Left4, 9000)
	contains(t, w.follow("branch-gateway.md", func(r router) {
		sh(t, w.Left, "ping -c1 -w10 198.18.1.2")
		carried(r, there, back)
		w.checkWire()
		// The middle has no route to the LAN, so its answers show that A has translated.
		iperf(t, w.Left, w.middle, "198.18.2.1")
		sh(t, w.middle, "ip route add 198.18.0.0/24 via 198.18.2.2")
		if _, err := try(w.middle, "ping -c1 -W1 198.18.0.2"); err == nil {
			t.Error("a stranger has reached the LAN")
		}
	}), "198.18.3.2#1", "connections carried", "48 Mbit/s", "dst=198.18.2.1")

	sh(t, w.Router, "nft flush ruleset")
	contains(t, w.follow("strongswan.md", func(r router) { carried(r, there) }), "braid can do 1 of the kernel's 1 tunnels", "198.18.3.2#1", "reqid 1")
}
