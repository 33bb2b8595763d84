package wire_test

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"braid/internal/lab/labtest"
)

// serviceUser is nobody, unless this machine lets only root open the device that braid needs.
func serviceUser() int {
	if tun, err := os.Stat("/dev/net/tun"); err == nil && tun.Mode()&0o006 != 0o006 {
		return 0
	}
	return 65534
}

// serviceDir returns a folder that the service may write.
func serviceDir(t testing.TB) string {
	dir := shortDir(t)
	check(t, os.Chown(dir, serviceUser(), 0))
	return dir
}

// asService runs a command with the systemd unit's capabilities and no others, less those that are named.
func asService(t *testing.T, args string, without ...string) *exec.Cmd {
	known := map[string]uintptr{"CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_NET_RAW": unix.CAP_NET_RAW, "CAP_BPF": unix.CAP_BPF, "CAP_IPC_LOCK": unix.CAP_IPC_LOCK}
	cmd, bounds := asNobody(t, args), "--bounding-set=-all"
	for _, name := range strings.Fields(regexp.MustCompile(`AmbientCapabilities=(.*)`).FindStringSubmatch(readFile(t, "../../deploy/braid.service"))[1]) {
		if !slices.Contains(without, name) {
			cmd.SysProcAttr.AmbientCaps, bounds = append(cmd.SysProcAttr.AmbientCaps, known[name]), bounds+",+"+strings.ToLower(strings.TrimPrefix(name, "CAP_"))
		}
	}
	if serviceUser() != 0 {
		return cmd
	}
	labtest.Tools(t, "setpriv")
	return exec.Command("setpriv", append([]string{bounds, "--inh-caps=-all"}, cmd.Args...)...)
}
