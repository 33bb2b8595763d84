package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"braid/internal/base/span"
	"braid/internal/lab/rulegen"
	"braid/internal/stage/classify"
	"braid/packet"
)

var acl = dpdkProgram{name: "DPDK's ACL", packages: "dpdk-dev", command: "dpdk-test-acl"}

// aclAlgorithms are those of DPDK's that may be the fastest on a machine.
var aclAlgorithms = []string{"scalar", "sse", "avx2", "avx512x16", "avx512x32", "neon"}

// classifyWork is rules and a trace, in the forms that both sides take.
type classifyWork struct {
	// classifier gives a rule's number, counted from 1, or 0.
	classifier *classify.Classifier
	packets    []*packet.Packet
	dir        string
	cpu        int
}

// classify1k checks that both sides pick the same rule for every packet, and times
// them. DPDK reads bare five-tuples from an array, and braid reads whole packets.
func classify1k(ctx context.Context, l load) ([]Result, error) {
	if _, err := exec.LookPath(acl.command); err != nil {
		return nil, missingPeer{acl.name, acl.packages}
	}
	dir, err := os.MkdirTemp("", "braid-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	w := classifyWork{dir: dir, cpu: l.cfg.CPUs[1]}
	if err := w.generate(1000, 1<<16); err != nil {
		return nil, err
	}
	algorithm, err := w.fastestAlgorithm(ctx)
	if err != nil {
		return nil, err
	}
	if err := w.checkAnswers(ctx, algorithm); err != nil {
		return nil, err
	}
	r := Result{Name: "classify-1k", What: "1,000 five-tuple rules, half the packets match; the peer uses " + algorithm, Baseline: "dpdk-acl", Target: 0.7}
	return compare(ctx, r, pinned(w.cpu, w.braid), func(ctx context.Context) (float64, error) { return w.dpdk(ctx, algorithm, 100) })
}

func (w *classifyWork) generate(ruleCount, packetCount int) error {
	matches := rulegen.Rules(ruleCount, 1)
	flows, err := rulegen.Flows(matches, packetCount, 0.5, 1)
	if err != nil {
		return err
	}
	var rules []classify.Rule
	var rulesText, traceText []byte
	for i, m := range matches {
		rules, rulesText = append(rules, classify.Rule{Match: m, Class: uint16(i + 1)}), appendClassBench(rulesText, m)
	}
	packets, memory := make([]packet.Packet, len(flows)), make([]byte, len(flows)*rulegen.FrameLen4)
	for i, f := range flows {
		p := &packets[i]
		p.Init(i, f.AppendFrame(memory[i*rulegen.FrameLen4:][:0]))
		p.Reset(0, rulegen.FrameLen4)
		p.Parse(&packet.Key{})
		w.packets = append(w.packets, p)
		traceText = fmt.Appendf(traceText, "%#x\t%#x\t%d\t%d\t%d\n", f.Src.As4(), f.Dst.As4(), f.SrcPort, f.DstPort, f.Protocol)
	}
	w.classifier, err = classify.New(rules, 0, []string{"in"})
	return errors.Join(err, os.WriteFile(filepath.Join(w.dir, "rules"), rulesText, 0o600), os.WriteFile(filepath.Join(w.dir, "trace"), traceText, 0o600))
}

// appendClassBench appends a rule of rulegen's in ClassBench's format.
func appendClassBench(text []byte, m classify.Match) []byte {
	prefix := func(s span.Addresses) netip.Prefix {
		p, _ := span.AsPrefix(s.Or(span.IPv4)[0])
		return p
	}
	from, to, protocol := m.SrcPorts.Or(classify.AnyPort)[0], m.DstPorts.Or(classify.AnyPort)[0], "0x00/0x00"
	if len(m.Protocols) > 0 {
		protocol = fmt.Sprintf("%#02x/0xff", m.Protocols[0].From)
	}
	return fmt.Appendf(text, "@%v\t%v\t%d : %d\t%d : %d\t%s\n", prefix(m.Src), prefix(m.Dst), from.From, from.To, to.From, to.To, protocol)
}

func (w *classifyWork) braid() (float64, error) {
	var classes [64]uint16
	packets, start := 0, time.Now()
	for ; time.Since(start) < duration; packets += len(w.packets) {
		for batch := range slices.Chunk(w.packets, len(classes)) {
			w.classifier.Classify(batch, classes[:len(batch)])
		}
	}
	return float64(packets) / time.Since(start).Seconds(), nil
}

// run passes the trace through DPDK's ACL, which uses AVX-512 only if it is told that it may.
func (w *classifyWork) run(ctx context.Context, algorithm string, times, verbosity int) (string, error) {
	return acl.run(ctx, fmt.Sprintf(`--lcores 0@%d --force-max-simd-bitwidth=512 --
		--rulesf=%s/rules --tracef=%[2]s/trace --tracenum=%d --bldcat=1 --alg=%s --iter=%d --verbose=%d`,
		w.cpu, w.dir, len(w.packets), algorithm, times, verbosity), nil)
}

var (
	aclRate   = regexp.MustCompile(`(\d+\.\d+) pkt/sec`)
	aclAnswer = regexp.MustCompile(`category: 0, result: (\d+)`)
)

func (w *classifyWork) dpdk(ctx context.Context, algorithm string, times int) (float64, error) {
	output, err := w.run(ctx, algorithm, times, 0)
	if err != nil {
		return 0, err
	}
	rate := aclRate.FindStringSubmatch(output)
	if rate == nil {
		return 0, fmt.Errorf("%s gave no rate:\n%s", acl.command, output)
	}
	return strconv.ParseFloat(rate[1], 64)
}

func (w *classifyWork) fastestAlgorithm(ctx context.Context) (fastest string, _ error) {
	best := 0.0
	for _, algorithm := range aclAlgorithms {
		pps, err := w.dpdk(ctx, algorithm, 20)
		if err != nil && (algorithm == "scalar" || !strings.Contains(err.Error(), "failed to setup")) {
			return "", err
		}
		if pps > best {
			fastest, best = algorithm, pps
		}
	}
	return fastest, nil
}

func (w *classifyWork) checkAnswers(ctx context.Context, algorithm string) error {
	output, err := w.run(ctx, algorithm, 1, 3)
	if err != nil {
		return err
	}
	answers := aclAnswer.FindAllStringSubmatch(output, -1)
	if len(answers) != len(w.packets) {
		return fmt.Errorf("%s gave %d answers for %d packets", acl.command, len(answers), len(w.packets))
	}
	classes := make([]uint16, len(w.packets))
	w.classifier.Classify(w.packets, classes)
	for i, class := range classes {
		// DPDK counts the rules from 0, and gives the greatest 32-bit number for none.
		if ours := fmt.Sprint(uint32(class) - 1); ours != answers[i][1] {
			return fmt.Errorf("packet %d of the trace matches rule %s in braid, but rule %s in %s", i, ours, answers[i][1], acl.name)
		}
	}
	return nil
}
