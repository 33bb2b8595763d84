package mirror

import (
	"errors"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/fib"
)

// Numbers from linux/fib_rules.h that x/sys may not have.
const (
	sizeofRuleHeader = 12

	fraDSCP, fraFlowLabel, fraFlowLabelMask = 25, 26, 27
	fraSrcPortMask, fraDstPortMask          = 28, 29
	fraDSCPMask                             = 30
)

// rule is a fib.Rule before its table, its interface and its target are found.
type rule struct {
	fib.Rule
	priority, table, target uint32
	iif                     string
}

var (
	blackhole   = &fib.Route{Kind: fib.Blackhole}
	unreachable = &fib.Route{Kind: fib.Unreachable}
)

// parseRule reads a rule as it applies to forwarded packets, which have no
// output interface yet, no tunnel ID, and the user ID 0.
func parseRule(body []byte) (r rule) {
	if len(body) < sizeofRuleHeader {
		return rule{Rule: fib.Rule{Unjudged: true, Action: fib.Answer, Route: fib.Unjudged}}
	}
	flags := ne.Uint32(body[8:])
	r.table, r.Invert, r.Never = uint32(body[4]), flags&unix.FIB_RULE_INVERT != 0, flags&unix.FIB_RULE_IIF_DETACHED != 0
	if r.TOS = body[3]; r.TOS != 0 {
		if r.TOSMask = 0xfc; body[0] == unix.AF_INET {
			r.TOSMask = 0x1c
		}
	}
	switch body[7] {
	case unix.FR_ACT_TO_TBL:
		r.Action = fib.Lookup
	case unix.FR_ACT_GOTO:
		r.Action = fib.Goto
	case unix.FR_ACT_NOP:
	case unix.FR_ACT_UNREACHABLE, unix.FR_ACT_PROHIBIT:
		r.Action, r.Route = fib.Answer, unreachable
	default:
		r.Action, r.Route = fib.Answer, blackhole
	}
	for kind, value := range nlsock.Attributes(body[sizeofRuleHeader:]).Each {
		r.parseAttribute(body, kind, value)
	}
	return r
}

func (r *rule) parseAttribute(header []byte, kind uint16, value []byte) {
	var padded [8]byte
	copy(padded[:], value)
	word, low, high := ne.Uint32(padded[:]), ne.Uint16(padded[:]), ne.Uint16(padded[2:])
	switch kind {
	case unix.FRA_SRC:
		r.Src = netip.PrefixFrom(address(value), int(header[2]))
	case unix.FRA_DST:
		r.Dst = netip.PrefixFrom(address(value), int(header[1]))
	case unix.FRA_IIFNAME:
		r.iif = unix.ByteSliceToString(value)
	case unix.FRA_PRIORITY:
		r.priority = word
	case unix.FRA_TABLE:
		r.table = word
	case unix.FRA_GOTO:
		r.target = word
	case unix.FRA_FWMARK:
		r.Mark = word
	case unix.FRA_FWMASK:
		r.MarkMask = word
	case unix.FRA_SUPPRESS_PREFIXLEN:
		r.MinLength = int(int32(word)) + 1
	case unix.FRA_L3MDEV:
		if r.Action == fib.Lookup && padded[0] != 0 {
			r.Action = fib.LookupVRF
		}
	case unix.FRA_IP_PROTO:
		r.Protocol = padded[0]
	case unix.FRA_SPORT_RANGE:
		r.SrcPorts.From, r.SrcPorts.To = low, high
	case unix.FRA_DPORT_RANGE:
		r.DstPorts.From, r.DstPorts.To = low, high
	case fraSrcPortMask:
		r.SrcPorts.Mask = low
	case fraDstPortMask:
		r.DstPorts.Mask = low
	case fraDSCP:
		r.TOS, r.TOSMask = padded[0]<<2, 0xfc
	case fraDSCPMask:
		r.TOSMask = padded[0] << 2
	case fraFlowLabel:
		r.Label = be.Uint32(padded[:])
	case fraFlowLabelMask:
		r.LabelMask = be.Uint32(padded[:])
	case unix.FRA_OIFNAME, unix.FRA_TUN_ID:
		r.Never = true
	case unix.FRA_UID_RANGE:
		r.Never = r.Never || word != 0
	case unix.FRA_SUPPRESS_IFGROUP:
		r.Unjudged = r.Unjudged || word != math.MaxUint32
	case unix.FRA_PROTOCOL, unix.FRA_FLOW, unix.FRA_PAD:
	default:
		r.Unjudged = true
	}
}

func dumpRules(family uint8) (rules []rule, _ error) {
	err := dump(unix.RTM_GETRULE, family, sizeofRuleHeader, func(m nlsock.Message) {
		if len(m.Body) > 0 && m.Body[0] == family {
			rules = append(rules, parseRule(m.Body))
		}
	})
	// A kernel without policy routing acts as if it had the standard rules.
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EAFNOSUPPORT) {
		return []rule{{Rule: fib.Rule{Action: fib.Lookup}, table: unix.RT_TABLE_LOCAL}, {Rule: fib.Rule{Action: fib.Lookup}, table: unix.RT_TABLE_MAIN}}, nil
	}
	return rules, err
}

func (l *links) readRules() error {
	for family, number := range [...]uint8{unix.AF_INET, unix.AF_INET6} {
		rules, err := dumpRules(number)
		if err != nil {
			return err
		}
		l.mu.Lock()
		compiled := l.compile(rules)
		l.mu.Unlock()
		l.routing.SetRules(family, compiled)
	}
	return nil
}

func (l *links) compile(rules []rule) *fib.Rules {
	plain := func(i int, table uint32) bool {
		return i < len(rules) && rules[i].table == table && rules[i].iif == "" && rules[i].Rule == fib.Rule{Action: fib.Lookup}
	}
	standard := plain(0, unix.RT_TABLE_LOCAL) && plain(1, unix.RT_TABLE_MAIN)
	all := make([]fib.Rule, len(rules))
	for i, r := range rules {
		if r.Iif, r.MarkUnknown = l.indexes[r.iif], l.bypass.Load(); r.iif != "" && r.Iif == 0 {
			r.Unjudged = true // its interface is newer than the list
		}
		switch r.Action {
		case fib.Lookup:
			if r.Table = l.tableOf(r.table); r.Table == nil {
				r.Action, r.Route = fib.Answer, fib.Unjudged
			}
		case fib.Goto:
			if r.Target = slices.IndexFunc(rules, func(o rule) bool { return o.priority == r.target }); r.Target <= i {
				r.Action = fib.Nothing
			}
		}
		all[i] = r.Rule
	}
	return fib.NewRules(all, standard)
}

// UnjudgedRules returns the priorities of the host's rules that braid cannot judge,
// for IPv4 and IPv6, and how many rules there are in all.
func UnjudgedRules(marksUnknown bool) (priorities [2][]uint32, total int, _ error) {
	for family, number := range [...]uint8{unix.AF_INET, unix.AF_INET6} {
		rules, err := dumpRules(number)
		if err != nil {
			return priorities, 0, err
		}
		for _, r := range rules {
			if total++; !r.Never && (r.Unjudged || marksUnknown && r.MarkMask != 0) {
				priorities[family] = append(priorities[family], r.priority)
			}
		}
	}
	return priorities, total, nil
}
