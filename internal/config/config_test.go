package config

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"braid/internal/config/yamlfile"
)

func parse(text string) (Config, error) {
	cfg := Default()
	root, err := yamlfile.Parse("braid.yaml", []byte(text))
	if err == nil {
		err = cfg.Read(root)
	}
	if err == nil {
		err = cfg.Finish()
	}
	return cfg, err
}

const sample = `# A router.
ports: [eth0, {name: eth1, rate: 100 Mbps}]
scheduler: lp-m
cpus: 0-3,8
classes:
  - name: voice
    match: {port: eth0, protocol: udp, dst_port: [5060, 10000-20000], dscp: ef}
    floor: 10Mbit
    target: 20Mbit
    emulate: [5µs, 2us+3ns/byte]
  - name: web
    match:
      - dst: 198.18.0.0/15
      - dst: 2001:db8::1
    target: 40Mbit
`

func TestSample(t *testing.T) {
	cfg, err := parse(sample)
	if err != nil {
		t.Fatal(err)
	}
	voice, web, rest := cfg.Classes[0], cfg.Classes[1], cfg.Classes[2]
	if cfg.Ports[1].Rate != 12.5e6 || cfg.Workers != 2 || len(cfg.CPUs) != 5 || voice.Floor != 1.25e6 || voice.Emulate[0].Fixed != 5000 ||
		voice.Matches[0].DSCPs[0].From != 46 || voice.Matches[0].DstPorts[1].To != 20000 ||
		web.Weight != 2 || Describe(web.Matches[1])["dst"] != "2001:db8::1/128" || rest.Name != "default" || rest.Weight != 1 {
		t.Errorf("%+v", cfg)
	}
}

func TestSpellingsReadTheSame(t *testing.T) {
	want, _ := parse(sample)
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(sample, "\n", "\r\n"))
		return text
	}
	for name, text := range map[string]string{
		"BOM":                "\ufeff" + sample,
		"CRLF":               strings.ReplaceAll(sample, "\n", "\r\n"),
		"UTF-16LE":           utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":           utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 with no BOM": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"Latin-1 comment":    strings.Replace(sample, "A router", "Caf\xe9", 1),
		"capitals":           strings.NewReplacer("scheduler: lp-m", "Scheduler: LP-M", "udp", "UDP", "ef}", "EF}", "voice", "Voice", "dst_port", "Dst-Port", "port: eth0", "port: ETH0").Replace(sample),
		"units":              strings.NewReplacer("100 Mbps", "0.1gbit", "10Mbit", "1.25 MB/s", "20Mbit", "20000 kbit/s", "5µs", "5 us").Replace(sample),
	} {
		got, err := parse(text)
		if diff := cmp.Diff(want, got, cmp.AllowUnexported(Config{}, Class{}, Claim{}), cmpopts.EquateComparable(want.Classes[1].Matches[0].Dst[0])); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestErrorsGiveTheLineAndTheCause(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := range 9 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 8)+"x")
	}
	for _, c := range []struct{ text, want string }{
		{"order: flow\nschedular: porr", `:2: unknown key "schedular"; did you mean "scheduler"?`},
		{"\nscheduler: por", `:2: scheduler: unknown scheduler "por"; did you mean "porr"?`},
		{"workers: many", `:1: workers: "many" is not a whole number from 1 to 256`},
		{"workers: [1]", ":1: workers: expected a single value, and found a list"},
		{"workers:", ":1: workers: expected a single value, and found nothing"},
		{"- a\n- b", ":1: expected keys"},
		{"order: flow\nOrder: strict", `:2: the key "Order" is here twice`},
		{"ports:\n - name: a\n   rate: 100", `:3: rate: "100" is not a rate`},
		{"classes:\n - name: a\n   match:\n    dst: 198.18.0.1/16", ":4: dst: 198.18.0.1/16 has bits set"},
		{"classes:\n - name: a\n   match:\n    dst: []", ":4: dst: expected at least one value"},
		{"classes:\n - name: <b>", `:2: name: "<b>" is not a name`},
		{"classes:\n - name: a\n - name: b", `:3: no packet reaches class "b"`},
		{"ports: a\nclasses:\n - name: a\n   match: {port: zzzz}", `:4: unknown port "zzzz"`},
		{"classes:\n - {name: a, reservation: 0.7, match: {dscp: 1}}\n - {name: b, reservation: 40%}", ":3: the reservations add up to 1.1"},
		{"classes:\n - {name: a, rates: [1Gbit, 1Gbit], match: {dscp: 1}}\n - {name: b, rates: [1Gbit]}", ":3: the rate matrix is ragged"},
		{"classes:\n - {name: a, floor: 3Gbit, rates: [1Gbit, 0.5Gbit]}", ":2: the floors are infeasible: the workers can serve only 50.0%"},
		{"workers: 1\nemulate: 1ms\nclasses:\n - {name: a, floor: 1Gbit}", ":4: the floors are infeasible"},
		{"workers: 3\nworker_speeds: 1, 2", ":2: 2 worker speeds for 3 workers"},
		{"a: [1,\nb: {", "this is not valid YAML"},
		{"order: flow\n---\norder: off", ":3: a second document"},
		{"\nemulate: 5\xb5s", ":2: this is not UTF-8"},
		{strings.Repeat("# padding\n", 2_000_000), "larger than 16 MiB"},
		{"a: " + strings.Repeat("[", 200_000), "nested more than 32 deep"},
		{strings.Repeat("- ", 100_000) + "a", "nested more than 32 deep"},
		{strings.Repeat("a: 1\n", 1_000_001), "more than 1000000 values"},
		{"a: &a " + strings.Repeat("1,", 50_000) + "1\nclasses: [{name: a, match: {dst_port: [" + strings.Repeat("*a, ", 20_000) + "]}}]", "use fewer aliases"},
		{"a: &a " + strings.Repeat("1", 1<<20) + "\nb: [" + strings.Repeat("*a, ", 20_000) + "]", "use fewer aliases"},
		{"ports:\n\t- eth0", ":2: this is not valid YAML: it has a tab"},
		{"order: flow\nports: [a,\n", ":2: this is not valid YAML"},
		{bomb, "use fewer aliases"},
		{"a: &a [*a]", "has no anchor before it"},
	} {
		start := time.Now()
		if _, err := parse(c.text); err == nil || !strings.HasPrefix(err.Error(), "braid.yaml:") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %q", c.text, err, c.want)
		}
		if took := time.Since(start); took > 100*time.Millisecond {
			t.Logf("%.20q took %v", c.text, took)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add(sample)
	f.Add("classes:\n - &a {name: a, reservation: 0.5, match: {dscp: 1}}\n - {<<: *a, name: b}\ntuning: {granularity: 2}")
	f.Fuzz(func(t *testing.T, text string) {
		cfg, err := parse(text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "braid.yaml:") {
				t.Fatalf("an error without its place: %v", err)
			}
			return
		}
		for _, class := range cfg.Classes {
			if !(class.Weight > 0) || len(cfg.Classes[len(cfg.Classes)-1].Matches) > 0 {
				t.Fatalf("accepted: %+v", cfg)
			}
		}
	})
}
