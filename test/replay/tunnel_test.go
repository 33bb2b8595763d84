package replay_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"braid/internal/lab/frames"
)

func TestBypassAndInspectBesideATunnel(t *testing.T) {
	var all [][]byte
	for _, ends := range [][3]string{{"198.18.0.2", "198.18.4.2", "198.18.1.2"}, {"[2001:db8::2]", "[2001:db8:4::2]", "[2001:db8:1::2]"}} {
		for payload, to := range map[string]string{"<local>": ends[1], "<secret>": ends[2], "<evil>": ends[2]} {
			all = append(all, frames.Spec{Src: ends[0] + ":1", Dst: to + ":2", Payload: []byte(payload)}.Bytes())
		}
	}
	in, out := write(t, "in.pcap", pcap(t, all...)), filepath.Join(t.TempDir(), "out.pcap")
	for _, routes := range []string{"", `routes: [{prefix: 0.0.0.0/0}, {prefix: "::/0"}]`} {
		config := write(t, "braid.yaml", fmt.Appendf(nil, `
state_dir: state
tunnels:
  - {name: office, local: 198.19.2.1, remote: 198.19.2.2, local_networks: %s, remote_networks: [198.18.0.0/16, "2001:db8::/32"], out: {spi: 256, key_file: %s}}
classes:
  - {name: local, match: {src: %[1]s, dst: %[1]s}, action: bypass}
  - {name: watched, match: {protocol: udp}, stages: [{inspect: {patterns: [evil], action: drop}}]}
%[3]s`, `[198.18.0.0/24, 198.18.4.0/24, "2001:db8::/64", "2001:db8:4::/64"]`, write(t, "key", []byte(strings.Repeat("c5", 36))), routes))
		r := run(t, in, "-o", out, "--config", config)
		if written := read(t, out); r.Written != 4 || r.Dropped["inspect"] != 2 || bytes.Count(written, []byte("<local>")) != 2 || bytes.Contains(written, []byte("<secret>")) {
			t.Errorf("with %q: %+v\n%q", routes, r, written)
		}
	}
}
