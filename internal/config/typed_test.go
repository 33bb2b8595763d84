package config

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func words(terms map[string]string) string {
	var parts []string
	for _, key := range MatchKeys {
		if terms[key] != "" {
			parts = append(parts, key+" "+terms[key])
		}
	}
	return strings.Join(parts, "; ")
}

func TestMatchesAsTyped(t *testing.T) {
	for text, want := range map[string]string{
		"dst_port: not 22":                   "dst_port not 22",
		`dst_port: "!= 22"`:                  "dst_port not 22",
		"dst_port: NOT ssh, 80":              "dst_port not 22, 80",
		`dst_port: "!= { 22, 80 }"`:          "dst_port not 22, 80",
		"dst_port: {not: [22, 80]}":          "dst_port not 22, 80",
		"dst_port: not 0-1023":               "dst_port 1024-65535",
		`src: "! 198.18.0.0/24"`:             "src not 198.18.0.0/24",
		"protocol: not tcp":                  "protocol not tcp",
		"port: not eth1, eth2":               "port not eth1, eth2",
		"{src: [2001:db8::1]}":               "src 2001:db8::1/128",
		"{src: [::/0], dst: [fd00::1,::1]}":  "src ::/0; dst ::1/128, fd00::1/128",
		"{dst: ::/0}":                        "dst ::/0",
		"src: 2001:db8::":                    "src 2001:db8::/128",
		"src: [2001:db8::,2001:db8:1::]":     "src 2001:db8::/128, 2001:db8:1::/128",
		"src: { fd00::1, 198.18.0.1 }":       "src 198.18.0.1/32, fd00::1/128",
		"{dscp:ef,protocol:\"udp\"}":         "protocol udp; dscp ef",
		"dst_port: [https, FTP-data, dns]":   "dst_port 20, 53, 443",
		"dst_port: { 80, 443 }":              "dst_port 80, 443",
		"dst_port: 8000:8099":                "dst_port 8000-8099",
		"{dst_port: 8000:8099}":              "dst_port 8000-8099",
		"dst_port: 8000 \u2013 8099":         "dst_port 8000-8099",
		"dst_port: 1024:":                    "dst_port 1024-65535",
		"{src_port: :1023, dst_port: 1024:}": "src_port 0-1023; dst_port 1024-65535",
		"dst_port: ftp-data:ftp":             "dst_port 20-21",
		"dst_port: 80,443":                   "dst_port 80, 443",
		"src: 198.18.0.10-198.18.0.20":       "src 198.18.0.10-198.18.0.20",
		"src: 2001:db8::1 - 2001:db8::ff":    "src 2001:db8::1-2001:db8::ff",
		"src: 198.18.0.0/255.255.254.0":      "src 198.18.0.0/23",
		"src: 198.18.0.0 255.255.255.0":      "src 198.18.0.0/24",
		"src: 2001:db8::/ffff:ffff::":        "src 2001:db8::/32",
		"{src: any, protocol: all}":          "src 0.0.0.0/0, ::/0; protocol 0-255",
		"dst_port: !!str 22":                 "dst_port 22",
	} {
		cfg, err := parse("classes:\n - name: a\n   action: drop\n   match:\n     " + text)
		if err != nil {
			t.Errorf("%s: %v", text, err)
			continue
		}
		terms := Describe(cfg.Classes[0].Matches[0])
		if words(terms) != want {
			t.Errorf("%s: got %q, want %q", text, words(terms), want)
		}
		// What "braid check" prints can be typed in again.
		if again, err := ParseMatch(terms); err != nil || words(Describe(again)) != want {
			t.Errorf("%s: read again as %v, %v", want, again, err)
		}
	}
}

func TestMatchesThatWouldBeMisread(t *testing.T) {
	for text, want := range map[string]string{
		"dst_port: != 22":             `:5: YAML takes "!=" for a tag`,
		"src: ! 198.18.0.0/24":        `:5: YAML takes "!" for a tag`,
		`src: ! "198.18.0.0/24"`:      `:5: YAML takes "!" for a tag`,
		"src: !198.18.0.0/24":         ":5: YAML takes",
		"dst_port: [80, !22]":         ":5: YAML takes",
		"dst_port: ! [22, 23]":        ":5: YAML takes",
		"dst_port: ![22, 23]":         ":5: YAML takes",
		"dst_port: != { 22, 23 }":     ":5: YAML takes",
		"! dst_port: 22":              ":5: YAML takes",
		"! {dst_port: 22}":            ":5: YAML takes",
		"dst_port: !not 22":           ":5: YAML takes",
		"dst_port: !!binary 22":       ":5: YAML takes",
		"dst_port: [not 22, 23]":      "only a whole list can be negated",
		"dst_port: not 22, not 23":    "only a whole list can be negated",
		"dst_port: not any":           "excludes every value",
		"dst_port: 8,080":             "two numbers of one",
		"dst_port: 90:80":             "runs backwards",
		"dst_port: 80-":               "not a whole number",
		"dst_port: httpss":            `did you mean "http`,
		"src: 198.18.0.0/0.0.0.255":   "has no netmask",
		"src: 198.18.0.0/255.0.255.0": "has no netmask",
		"src: 198.18.0.10-20":         "write both ends in full",
		"src: 198.18.0.9-198.18.0.1":  "runs backwards",
		"src: 198.18.0.9-2001:db8::1": "not a range of addresses",
		"port: eth*":                  "not the name of an interface",
		"# dst_port: 22":              `:4: the match of class "a" is empty`,
		"{}":                          `the match of class "a" is empty`,
		"[]":                          `the match of class "a" is empty`,
		"- dst_port: 22\n     - # 23": `:6: the match of class "a" is empty`,
	} {
		if _, err := parse("classes:\n - name: a\n   action: drop\n   match:\n     " + text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
	if _, err := parse("classes: [{name: allowed, match: {}}, {name: rest, action: drop}]"); err == nil {
		t.Error("an empty match let every packet past a dropping class")
	}
}

func TestRatesAsTyped(t *testing.T) {
	for text, want := range map[string]float64{
		"100 MB/S": 100e6, "100 MB/s": 100e6, "100MBps": 100e6, "12MB": 12e6, "12 KiB": 12 << 10, "10 mbytes/second": 10e6, "8 MByte": 8e6,
		"1G": 125e6, "1g": 125e6, "800M": 100e6, "512k": 64e3, "8Mb": 1e6, "8 Mb/S": 1e6, "8mbit": 1e6, "8 MBIT": 1e6, "8mbps": 1e6,
		"8 MBPS": 1e6, "2.5 Gbit / s": 312.5e6, "1 gigabit per second": 125e6,
		"100": 0, "12mb": 0, "1,5G": 0, "1G/s": 0, "5 Mpps": 0,
	} {
		cfg, err := parse("ports:\n - name: a\n   rate: " + text)
		if (err != nil) != (want == 0) || err == nil && (cfg.Ports[0].Rate != want || (len(cfg.Warnings) > 0) != (text == "8 MBPS")) {
			t.Errorf("%s: got %v, %v, %v; want %g", text, cfg.Ports, cfg.Warnings, err, want)
		}
	}
}

func TestPortsAsTyped(t *testing.T) {
	for _, text := range []string{"eth1, eth2", "eth1,eth2", "eth1 eth2", "[eth1, eth2]", `["eth1, eth2"]`, "\n - eth1, eth2"} {
		if cfg, err := parse("ports: " + text); err != nil || !slices.Equal(cfg.PortNames(), []string{"eth1", "eth2"}) {
			t.Errorf("%s: got %q, %v", text, cfg.PortNames(), err)
		}
	}
	var many []string
	for i := range MaxPorts + 1 {
		many = append(many, fmt.Sprint("eth", i))
	}
	for text, want := range map[string]string{
		"eth1; eth2": "not the name", "eth1, eth1": "given twice", `{name: "a, b", rate: 1G}`: "several ports", strings.Join(many, ", "): "the 64 ports",
		"{name: a, mpu: 84}": "this port has none", "{name: a, rate: 1G, overhead: -65}": "from -64 to 256",
	} {
		if _, err := parse("ports: " + text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20s: got %v, want %q", text, err, want)
		}
	}
}

// The last release read these as they were meant, although some are not strictly YAML.
func TestLenientSyntaxStillReads(t *testing.T) {
	for _, text := range []string{
		"%YAML 1.2\n---\norder: off\n...\n",
		"order: off\n---\n",
		"# \x01 \u0085 x\norder: off # \u2028 workers: 0",
		"order:\toff\n\t\nports:\n  -\teth0",
		"{order:off,classes:[{name:a,match:{dscp:ef},weight:3}]}",
		"order: off\nclasses: [{name: a, stages: [{inspect: {patterns: [%00, http://x/?a]}}]}]",
		"order: off\nclasses:\n - &a.b {name: a, match: {dscp: 1}}\n - {<<: *a.b, name: b, match: {dscp: 2}}",
		"order: off\nlisten: [::1]:9477",
	} {
		if cfg, err := parse(text); err != nil || cfg.Order.String() != "off" {
			t.Errorf("%q: %v", text, err)
		}
	}
}

// tunnels returns a config's tunnels, named a, b and so on, each with further keys.
func tunnels(t *testing.T, keys ...string) string {
	text, dir := "tunnels:\n", t.TempDir()
	for i, more := range keys {
		path := filepath.Join(dir, fmt.Sprint(i))
		if err := os.WriteFile(path, fmt.Appendf(nil, "ff%038x", i), 0o600); err != nil {
			t.Fatal(err)
		}
		text += fmt.Sprintf(" - {<<: {local: 198.18.2.1, remote: 198.18.2.2, local_networks: 198.18.0.0/24, remote_networks: 198.18.1.0/24}, name: %c, out: {spi: 256, key_file: %s}, %s}\n", 'a'+i, path, more)
	}
	return text
}

func TestATunnelToItself(t *testing.T) {
	if _, err := parse(tunnels(t, "remote: 198.18.2.1")); err == nil || !strings.Contains(err.Error(), ":2: tunnel a: local and remote are both") {
		t.Error(err)
	}
}

func TestWarnings(t *testing.T) {
	class := func(lines ...string) string { return "classes:\n - {" + strings.Join(lines, "}\n - {") + "}\n" }
	for text, want := range map[string]string{
		sample: "",
		class("name: a, match: {protocol: tcp}", "name: b, match: {protocol: tcp, dst_port: 22}, action: drop"):                    `:3: class "b" is shadowed: class "a" before`,
		class("name: a, match: {dst_port: 0-99}", "name: b, match: {dst_port: 100:}", "name: c, match: {protocol: udp, dscp: ef}"): `class "a", with "b", before it takes`,
		class("name: a, match: {dst_port: 0-99}", "name: b, match: {dst_port: 101:}", "name: c, match: {protocol: udp}"):           "",
		class("name: a, match: {dst_port: any}", "name: b, match: {protocol: icmp}"):                                               "",
		class("name: a, match: {src: 0.0.0.0/0}", "name: b, match: {dst: 198.18.0.0/16}"):                                          `class "b" is shadowed`,
		class("name: a, match: {src: 0.0.0.0/0}", "name: b, match: {dscp: ef}"):                                                    "",
		class("name: a, match: {src: any}", "name: rest, action: drop"):                                                            `class "rest" is shadowed`,
		class("name: a, match: {port: x}", "name: b, match: {dscp: ef}"):                                                           "",
		"ports: x\n" + class("name: a, match: {port: x}", "name: b, match: {dscp: ef}"):                                            `class "b" is shadowed`,
		class("name: a, match: {protocol: icmp, dst_port: 22}"):                                                                    ":2: no packet has this match",
		class("name: a, match: {src: 198.18.1.0}"):                                                                                 "198.18.1.0 has no length",
		class("name: a, match: {src: 198.18.1.1}"):                                                                                 "",
		class("name: a, match: "): "the match is empty",
		tunnels(t, "remote_networks: [::/0], local_networks: [2001:db8::/64]"):                                            "",
		tunnels(t, "remote_networks: 198.18.1.0"):                                                                         ":2: 198.18.1.0 has no length",
		tunnels(t, "remote_networks: [::/0]"):                                                                             "tunnel a carries nothing",
		tunnels(t, "", "remote_networks: 198.18.1.0/25"):                                                                  ":3: tunnel b is shadowed: tunnel a before",
		tunnels(t, "remote_networks: 198.18.1.0/25", ""):                                                                  "",
		tunnels(t, "") + class("name: no, match: {dst: 198.18.0.0/15}, action: drop"):                                     `tunnel a is shadowed: class "no" takes`,
		tunnels(t, "") + class("name: ssh, match: {dst_port: 22}", "name: no, match: {dst: 198.18.0.0/15}, action: drop"): "",
		tunnels(t, "") + class("name: rest, action: drop"):                                                                "",
		tunnels(t, "") + class("name: gold, weight: 9, match: {src: 198.18.0.5, dst: 198.18.1.5}"):                        `class "gold" is shadowed: a tunnel`,
		tunnels(t, "") + class("name: gold, weight: 9, match: {src: 198.18.0.5, dst: 198.18.1.5}, stages: {encrypt: a}"):  "",
	} {
		cfg, err := parse(text)
		if err != nil {
			t.Errorf("%s: %v", text, err)
		} else if got := cfg.Review(); len(got) != min(len(want), 1) || !strings.Contains(fmt.Sprint(got), want) {
			t.Errorf("%s: got %v, want %q", text, got, want)
		}
	}
}

func TestOverheadIsAddedToTheIPPacket(t *testing.T) {
	for keys, want := range map[string]int{"": 0, "overhead: 0": -14, "overhead: 38": 24, "overhead: -4": -18} {
		if cfg, err := parse("ports: {name: a, rate: 1G, mpu: 84, " + keys + "}"); err != nil || cfg.Ports[0].FrameOverhead != want || cfg.Ports[0].MPU != 84 {
			t.Errorf("%q: %+v, %v", keys, cfg, err)
		}
	}
}
