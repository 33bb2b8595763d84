// Package replay_test runs "braid replay", and has tshark and Scapy judge the output.
package replay_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"braid"
	"braid/internal/lab/frames"
	"braid/internal/lab/labtest"
	"braid/internal/offline/replay"
	"braid/scheduler"
)

// With a command for its first argument, the test binary is braid.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-") {
		braid.Main()
	}
	os.Exit(m.Run())
}

var check = labtest.Check

func output(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd.Args, err, &stderr)
	}
	return out
}

func run(t *testing.T, args ...string) (r replay.Result) {
	t.Helper()
	check(t, json.Unmarshal(output(t, exec.Command(os.Args[0], append([]string{"replay", "--json"}, args...)...)), &r))
	return r
}

func write(t *testing.T, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	check(t, err)
	return content
}

func pcap(t *testing.T, all ...[]byte) []byte {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	check(t, w.WriteFileHeader(65535, layers.LinkTypeEthernet))
	for i, frame := range all {
		check(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(int64(i), 0), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	return file.Bytes()
}

// Public captures are not part of the project. BRAID_CAPTURES names a folder of them.
func TestPublicCapturesComeOutUnchanged(t *testing.T) {
	labtest.Long(t)
	paths, _ := filepath.Glob(filepath.Join(cmp.Or(os.Getenv("BRAID_CAPTURES"), "../../../shared/captures"), "*.pcap*"))
	if len(paths) == 0 {
		t.Skip("set BRAID_CAPTURES to a folder of captures")
	}
	labtest.Tools(t, "tshark")
	dissect := func(path string) string {
		return string(output(t, exec.Command("tshark", "-r", path, "-o", "frame.generate_md5_hash:TRUE", "-T", "fields",
			"-e", "frame.time_epoch", "-e", "frame.encap_type", "-e", "frame.interface_id", "-e", "frame.len", "-e", "frame.md5_hash")))
	}
	out := filepath.Join(t.TempDir(), "out")
	for _, path := range paths {
		want := read(t, path)
		for i, name := range scheduler.Names() {
			r := run(t, path, "-o", out, "--scheduler", name, "--order", "strict", "--worker-speeds", "1,0.3,2", "--emulate", "1us+2ns/byte")
			if got := read(t, out); i == 0 && !bytes.Equal(got, want) && dissect(out) == dissect(path) {
				want = got // the same packets, in other pcapng blocks
			} else if !bytes.Equal(got, want) || r.Read == 0 || r.Written != r.Read || r.Reordered != 0 {
				t.Errorf("%s under %s: the output differs: %+v", filepath.Base(path), name, r)
			}
		}
	}
}

func TestScapyIsThePeer(t *testing.T) {
	labtest.Long(t)
	const python = "/usr/bin/python3"
	if exec.Command(python, "-c", "import scapy, cryptography").Run() != nil {
		labtest.Missing(t, "python3-scapy; sudo scripts/test installs it")
	}
	for _, c := range []struct {
		local, remote string
		keyBytes      int
		esn           string
	}{
		{"198.18.2.1", "198.18.2.2", 20, "false"}, {"198.18.2.1", "198.18.2.2", 36, "true"},
		{"2001:db8:2::1", "2001:db8:2::2", 20, "true"}, {"2001:db8:2::1", "2001:db8:2::2", 36, "false"},
	} {
		outKey, inKey, dir := strings.Repeat("a1", c.keyBytes-1)+"02", strings.Repeat("b3", c.keyBytes-1)+"04", t.TempDir()
		config := write(t, "braid.yaml", fmt.Appendf(nil, `
state_dir: state
tunnels:
  - name: peer
    local: %s
    remote: %s
    local_networks: [198.18.0.0/24, "2001:db8::/64"]
    remote_networks: [198.18.1.0/24, "2001:db8:1::/64"]
    out: {spi: 0x100, key_file: %s}
    in: {spi: 0x200, key_file: %s}
    esn: %s
    mtu: 1400
classes:
  - {name: telnet, match: {dst_port: 23}, action: drop}
  - {name: greedy, match: {protocol: udp}}
`, c.local, c.remote, write(t, "out", []byte(outKey)), write(t, "in", []byte(inKey)), c.esn))
		peer := func(step, path string) {
			output(t, exec.Command(python, "testdata/peer.py", step, path, c.local, c.remote, outKey, inKey, c.esn))
		}
		peer("write", dir+"/in.pcap")
		r := run(t, dir+"/in.pcap", "-o", dir+"/out.pcap", "--config", config, "--workers", "3", "--scheduler", "rr", "--order", "off")
		if want := map[string]uint64{"esp_auth": 4, "esp_replay": 3, "esp_policy": 1, "filter": 1, "esp_cleartext": 1}; !maps.Equal(r.Dropped, want) || r.Fragments != 2 {
			t.Errorf("%+v: %+v", c, r)
		}
		peer("check", dir+"/out.pcap")
	}
}

func udp(dst string, payload string) frames.Spec {
	s := frames.Spec{Src: "198.18.0.2:1000", Dst: dst, Payload: []byte(payload)}
	if dst[0] == '[' {
		s.Src = "[2001:db8::2]:1000"
	}
	return s
}

func TestNothingGetsAroundTheFilter(t *testing.T) {
	v4 := func(change func(*layers.IPv4)) []byte {
		s := udp("198.18.1.2:23", "12345678")
		s.V4 = change
		return s.Bytes()
	}
	v6 := func(dst string, first byte, headers ...byte) []byte {
		s := udp(dst, "12345678")
		s.Extensions = headers
		frame := s.Bytes()
		frame[20] = first
		return frame
	}
	option := func(o layers.IPv4Option) []byte {
		return v4(func(ip *layers.IPv4) { ip.Options = append(ip.Options, o) })
	}
	const telnet = "[2001:db8:1::2]:23"
	tiny := v4(func(ip *layers.IPv4) { ip.Flags = layers.IPv4MoreFragments })[:36]
	tiny[17] = 22
	allowed := [][]byte{udp("198.18.1.2:53", "").Bytes(), udp("198.18.9.2:23", "").Bytes(), v6("[2001:db8:1::2]:53", 60, 17, 0, 1, 4, 0, 0, 0, 0)}
	in := write(t, "in", pcap(t, append([][]byte{
		v4(nil), tiny,
		v4(func(ip *layers.IPv4) { ip.Flags = layers.IPv4MoreFragments }),
		v4(func(ip *layers.IPv4) { ip.FragOffset = 1 }),
		option(layers.IPv4Option{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}),
		v6(telnet, 0, 60, 0, 1, 4, 0, 0, 0, 0, 17, 0, 1, 4, 0, 0, 0, 0),
		v6(telnet, 51, 17, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
		v6(telnet, 44, 17, 0, 0, 8, 0, 0, 0, 1),
		v6(telnet, 44, 60, 0, 0, 8, 0, 0, 0, 1),
		v6(telnet, 60, bytes.Repeat([]byte{60, 0, 1, 4, 0, 0, 0, 0}, 20)...),
		option(layers.IPv4Option{OptionType: 131, OptionLength: 7, OptionData: []byte{4, 198, 18, 1, 2}}),
		v6("[2001:db8:9::2]:23", 43, 17, 0, 0, 1, 0, 0, 0, 0),
		udp("198.18.9.2:80", "GET /etc/passwd").Bytes(),
	}, allowed...)...))
	r := run(t, in, "--config", write(t, "braid.yaml", []byte(`
classes:
  - {name: dns, match: {protocol: udp, dst_port: 53}}
  - {name: telnet, action: drop, match: {dst: [198.18.1.0/24, "2001:db8:1::/64"], protocol: udp, dst_port: 23}}
  - {name: rest, stages: [inspect: {patterns: [/etc/passwd], action: drop}]}`)))
	if !maps.Equal(r.Dropped, map[string]uint64{"filter": 10, "source_route": 2, "inspect": 1}) || int(r.Written) != len(allowed) {
		t.Errorf("%+v", r)
	}
}

func TestStaticRoutes(t *testing.T) {
	want := udp("198.18.1.2:1", "")
	want.DstMAC, want.V4 = []byte{2, 0, 0, 0, 0, 9}, func(ip *layers.IPv4) { ip.TTL = 63 }
	in := write(t, "in", pcap(t, udp("198.18.1.2:1", "").Bytes(), udp("198.18.2.2:1", "").Bytes(), udp("[2001:db8:1::2]:1", "").Bytes()))
	r := run(t, in, "-o", in+".out", "--config", write(t, "braid.yaml", []byte(
		`routes: [{prefix: 198.18.0.0/16, mac: "02:00:00:00:00:09"}, {prefix: 198.18.2.0/24, type: blackhole}]`)))
	if !maps.Equal(r.Dropped, map[string]uint64{"blackhole": 1, "no_route": 1}) || !bytes.Equal(read(t, in+".out"), pcap(t, want.Bytes())) {
		t.Errorf("%+v", r)
	}
}

func TestPipesAndGzip(t *testing.T) {
	file, zipped := pcap(t, udp("198.18.1.2:1", "a").Bytes(), []byte("runt")), filepath.Join(t.TempDir(), "out.gz")
	run(t, write(t, "in", file), "-o", zipped)
	cmd := exec.Command(os.Args[0], "replay", "-", "-o", "-")
	if cmd.Stdin = bytes.NewReader(read(t, zipped)); read(t, zipped)[0] != 0x1f || !bytes.Equal(output(t, cmd), file) {
		t.Error("the capture has changed")
	}
}

func TestNothingIsLostOnBadInput(t *testing.T) {
	frame := udp("198.18.1.2:1", "a").Bytes()
	file := pcap(t, frame, frame)
	damaged := append(pcap(t, frame), bytes.Repeat([]byte{0xff}, 40)...)
	for _, c := range []struct {
		in, wantOut []byte
		out, want   string
	}{
		{file[:len(file)-1], pcap(t, frame), "out", "warning: in: the file ends in the middle of the record at offset 83"},
		{damaged, []byte("old"), "out", "in: the file is damaged: the record at offset 83"},
		{[]byte("this is the README of some project"), []byte("old"), "out", "in: not a capture"},
		{file, []byte("old"), "in", "the output is the input"},
		{file, []byte("old"), "link", "the output is the input"},
		{file, []byte("old"), "/dev/full", "no space left"},
	} {
		cmd := exec.Command("/proc/self/exe", "replay", "in", "-o", c.out)
		cmd.Dir = filepath.Dir(write(t, "in", c.in))
		check(t, os.WriteFile(cmd.Dir+"/out", []byte("old"), 0o600))
		check(t, os.Symlink("in", cmd.Dir+"/link"))
		text, err := cmd.CombinedOutput()
		files, _ := os.ReadDir(cmd.Dir)
		if !strings.Contains(string(text), c.want) || (err == nil) != strings.HasPrefix(c.want, "warning") ||
			len(files) != 3 || !bytes.Equal(read(t, cmd.Dir+"/out"), c.wantOut) || !bytes.Equal(read(t, cmd.Dir+"/in"), c.in) {
			t.Errorf("want %q, got %v, the files %v and:\n%s", c.want, err, files, text)
		}
	}
}

func TestMemoryDoesNotGrowWithTheFile(t *testing.T) {
	labtest.Long(t)
	file := pcap(t, slices.Repeat([][]byte{udp("198.18.1.2:1", strings.Repeat("x", 958)).Bytes()}, 1000)...)
	peak := func(megabytes int) int64 {
		parts := []io.Reader{bytes.NewReader(file[:24])}
		for range megabytes {
			parts = append(parts, bytes.NewReader(file[24:]))
		}
		cmd := exec.Command(os.Args[0], "replay", "-", "-o", "/dev/null")
		cmd.Stdin = io.MultiReader(parts...)
		output(t, cmd)
		return cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss >> 10
	}
	if small, large := peak(10), peak(500); large > small+16 {
		t.Errorf("%d MB for 10 MB of packets, and %d MB for 500", small, large)
	}
}

func TestCaptureAsSimulatedTraffic(t *testing.T) {
	in := write(t, "in", pcap(t, udp("198.18.1.2:1", "").Bytes(), udp("198.18.1.2:2", strings.Repeat("x", 116)).Bytes(), udp("198.18.1.2:1", strings.Repeat("x", 58)).Bytes()))
	out := output(t, exec.Command(os.Args[0], "sim", "--csv", write(t, "s.yaml", []byte("{duration: 5s, warm_up: 0, schedulers: snm, traffic: {capture: "+in+"}}"))))
	// The 300 bytes repeat every 2⅔ seconds, so two rounds fit.
	if !strings.Contains(string(out), "\nsnm,1,120,1.2,") {
		t.Errorf("%s", out)
	}
}

func TestTheExampleProgram(t *testing.T) {
	labtest.Long(t)
	const example = "../../examples/custom"
	if imports := output(t, exec.Command("go", "list", "-f", "{{.Imports}}", example)); bytes.Contains(imports, []byte("internal")) {
		t.Errorf("it imports %s", imports)
	}
	in := write(t, "in", pcap(t, udp("198.18.1.2:53", "short").Bytes(), udp("198.18.1.2:53", strings.Repeat("x", 513)).Bytes()))
	var r replay.Result
	check(t, json.Unmarshal(output(t, exec.Command("go", "run", example, "replay", in, "--json", "--config", example+"/braid.yaml")), &r))
	if r.Written != 1 || r.Dropped["payload_too_long"] != 1 || r.Classes[0].Events["payload_bytes"] != 5 {
		t.Errorf("%+v", r)
	}
}
