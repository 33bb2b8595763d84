package firewall

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Numbers of linux/netfilter/nf_tables.h that x/sys lacks.
const (
	tableOwned   = 2
	hookDevices  = 4
	devicePrefix = 2
)

var familyNames = map[uint8]string{
	unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6",
	unix.NFPROTO_NETDEV: "netdev", unix.NFPROTO_BRIDGE: "bridge", unix.NFPROTO_ARP: "arp",
}

func familiesOf(family uint8) families {
	switch family {
	case unix.NFPROTO_IPV4:
		return ipv4
	case unix.NFPROTO_IPV6:
		return ipv6
	}
	return ipv4 | ipv6
}

// table is what a rule is compiled against.
type table struct {
	ruleset *Ruleset
	session *session
	family  uint8
	name    string
	dormant bool
	chains  map[string]*chain
	sets    map[string]*set
}

func (s *session) ruleset() *Ruleset {
	type tableName struct {
		family uint8
		name   string
	}
	r, tables := &Ruleset{}, map[tableName]*table{}
	// Every kind of object names its table in attribute 1.
	tableOf := func(o object) *table {
		name := tableName{o.family, o.text(1)}
		if tables[name] == nil {
			tables[name] = &table{r, s, o.family, name.name, false, map[string]*chain{}, map[string]*set{}}
		}
		return tables[name]
	}
	for _, o := range s.dump(unix.NFT_MSG_GETTABLE) {
		flags := o.number(unix.NFTA_TABLE_FLAGS)
		tableOf(o).dormant = flags&unix.NFT_TABLE_F_DORMANT != 0
		if flags&tableOwned != 0 {
			r.owned++
		}
	}
	for _, o := range s.dump(unix.NFT_MSG_GETCHAIN) {
		tableOf(o).addChain(o.attributes)
	}
	for _, o := range s.dump(unix.NFT_MSG_GETSET) {
		tableOf(o).set(o.text(unix.NFTA_SET_NAME)).describe(o.attributes)
	}
	for _, o := range s.dump(unix.NFT_MSG_GETRULE) {
		tableOf(o).addRule(o.attributes)
	}
	for _, t := range tables {
		for name, set := range t.sets {
			if set.consulted && !set.dynamic && !t.dormant {
				set.fill(t, s.ask(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, t.family, t.name, name))
			}
		}
	}
	for h := range hookCount {
		r.hooks[h] = slices.DeleteFunc(r.hooks[h], func(c *chain) bool { return len(c.rules) == 0 && !c.drops })
		slices.SortStableFunc(r.hooks[h], func(a, b *chain) int { return cmp.Compare(a.priority, b.priority) })
		r.transit = r.transit || h != input && h != output && len(r.hooks[h]) > 0
	}
	r.transit = r.transit || r.nat&r.conntrack != 0
	return r
}

func (t *table) chain(name string) *chain {
	if t.chains[name] == nil {
		t.chains[name] = &chain{table: familyNames[t.family] + " " + t.name, name: name}
	}
	return t.chains[name]
}

func (t *table) set(name string) *set {
	if t.sets[name] == nil {
		t.sets[name] = &set{name: "the set @" + name}
	}
	return t.sets[name]
}

func (t *table) addChain(a attributes) {
	c, at := t.chain(a.text(unix.NFTA_CHAIN_NAME)), a.get(unix.NFTA_CHAIN_HOOK)
	if at == nil || t.dormant || t.family == unix.NFPROTO_ARP {
		return
	}
	c.families, c.priority = familiesOf(t.family), int32(at.number(unix.NFTA_HOOK_PRIORITY))
	c.drops = a.number(unix.NFTA_CHAIN_POLICY) == verdictDrop
	if at.has(unix.NFTA_HOOK_DEV) {
		c.devices = append(c.devices, at.text(unix.NFTA_HOOK_DEV))
	}
	for kind, value := range at.get(hookDevices).each {
		name := strings.TrimRight(string(value), "\x00")
		if kind == devicePrefix {
			name += "*"
		}
		c.devices = append(c.devices, name)
	}
	r, h := t.ruleset, hook(at.number(unix.NFTA_HOOK_HOOKNUM))
	switch {
	case t.family == unix.NFPROTO_BRIDGE:
		r.bridge = c
	case a.text(unix.NFTA_CHAIN_TYPE) == "nat":
		r.nat |= c.families // such a chain sees only a connection's first packet
	case t.family == unix.NFPROTO_NETDEV:
		h = min(ingress+h, egress)
		fallthrough
	default:
		r.hooks[min(h, egress)] = append(r.hooks[min(h, egress)], c)
	}
}

func (t *table) addRule(a attributes) {
	r := rule{handle: uint64(a.number(unix.NFTA_RULE_HANDLE))}
	for _, expression := range a.get(unix.NFTA_RULE_EXPRESSIONS).each {
		name, data := expression.text(unix.NFTA_EXPR_NAME), expression.get(unix.NFTA_EXPR_DATA)
		t.note(name, data)
		if s := t.compile(name, data); s != nil {
			r.steps = append(r.steps, s)
		}
	}
	c := t.chain(a.text(unix.NFTA_RULE_CHAIN))
	c.rules = append(c.rules, r)
}

// note records what an expression's presence means for the whole ruleset.
func (t *table) note(name string, a attributes) {
	r, tracked := t.ruleset, familiesOf(t.family)
	if name == "match" || name == "target" {
		name = "xt " + a.text(unix.NFTA_MATCH_NAME)
	}
	switch name {
	case "meta":
		r.marks = r.marks || a.has(unix.NFTA_META_SREG) && a.number(unix.NFTA_META_KEY) == unix.NFT_META_MARK
	case "queue", "xt MARK", "xt HMARK", "xt TPROXY", "xt NFQUEUE", "xt SET":
		r.marks = true
	case "dynset":
		set := t.set(a.text(unix.NFTA_DYNSET_SET_NAME))
		set.dynamic = true
		set.stateful = set.stateful || stateful(a.get(unix.NFTA_DYNSET_EXPR), a.get(dynsetExpressions))
	case "nat":
		r.conntrack |= tracked & familiesOf(uint8(a.number(unix.NFTA_NAT_FAMILY)))
	case "ct":
		r.choosesEvents = r.choosesEvents || a.number(unix.NFTA_CT_KEY) == unix.NFT_CT_EVENTMASK
		r.conntrack |= tracked
	case "xt CT":
		// struct xt_ct_target_info has its flags at 0 and its ct_events at 4.
		if info := padded(a.get(unix.NFTA_TARGET_INFO), 8); ne.Uint16(info)&1 == 0 {
			r.choosesEvents = r.choosesEvents || ne.Uint32(info[4:]) != 0
			r.conntrack |= tracked
		}
	case "xt CONNMARK":
		r.marks = true
		r.conntrack |= tracked
	case "masq", "redir", "connlimit", "synproxy", "flow_offload",
		"xt conntrack", "xt state", "xt connmark", "xt connlabel", "xt connbytes", "xt connlimit", "xt helper", "xt cluster",
		"xt SNAT", "xt DNAT", "xt MASQUERADE", "xt REDIRECT", "xt NETMAP", "xt SYNPROXY", "xt CONNSECMARK":
		r.conntrack |= tracked
	}
}

// padded returns a copy of b that is at least n bytes long.
func padded(b []byte, n int) []byte {
	return append(slices.Clone(b), make([]byte, max(0, n-len(b)))...)
}
