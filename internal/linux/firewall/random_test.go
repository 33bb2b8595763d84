package firewall_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
)

// author writes random rulesets. In its patterns, <a|b> is a choice.
type author struct{ *rand.Rand }

var choice = regexp.MustCompile(`<([^<>]*)>`)

func (a author) expand(pattern string) string {
	for choice.MatchString(pattern) {
		pattern = choice.ReplaceAllStringFunc(pattern, func(s string) string { return a.pick(strings.Split(s[1:len(s)-1], "|")) })
	}
	return strings.NewReplacer("LESS", "<", "MORE", ">").Replace(pattern)
}

func (a author) pick(from []string) string { return from[a.IntN(len(from))] }

const (
	host4  = "198.18.<0|1>.<1|2|3>"
	host6  = "2001:db8:<0|1>::<1|2|3>"
	port   = "<53|80|443|1000|1001|8080>"
	device = "<r0|r1>"
	not    = "<||!= >"
)

// A rule takes at most one test from each group, as nft refuses some mixtures.
var nftTests = [][]string{{
	"ip <s|d>addr " + not + host4 + "<|/24|/31>", "ip6 <s|d>addr " + not + host6 + "<|/64|/127>",
	"ip <s|d>addr " + not + "{ 198.18.0.<1|2>, 198.18.1.<1|2>-198.18.1.3 }", "ip <s|d>addr " + not + "@<hosts|ranges|guests>",
	"ip6 <s|d>addr " + not + "{ 2001:db8::2-2001:db8::<2|3>, 2001:db8:1::<2|3>-ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff }",
	"ip <s|d>addr . th <s|d>port " + not + "@<pairs|boxes>", "ip daddr & 0.0.1.3 == 0.0.<0|1>.<1|2>",
	"ip ttl <LESS|MORE|!=|==> <1|64|255>", "ip6 hoplimit <LESS|MORE> 64", "<ip|ip6> dscp " + not + "<ef|cs0>", "ip frag-off & 0x<3fff|4000> " + not + "0",
	"ip protocol " + not + "<tcp|udp>", "ip6 nexthdr <tcp|udp>", "exthdr <frag|rt> <exists|missing>", "ip option lsrr <exists|missing>", "ip hdrlength " + not + "5",
	"ct <original|reply> ip <s|d>addr " + not + host4, "ct <original|reply> ip6 <s|d>addr " + not + host6, "meta nfproto <ipv4|ipv6>", "meta protocol <ip|ip6>",
}, {
	"<tcp|udp|th> <s|d>port <==|!=|LESS|MORE|LESS=|MORE=> " + port, "th <s|d>port " + not + "<53|81>-<443|1000>", "th <s|d>port " + not + "{ <53|80>, <443|1000-1001> }",
	"tcp flags <syn|ack|psh|fin,rst>", "tcp flags & 0x<17|18|3f> " + not + "0x<10|02|18>", "tcp flags { syn, <ack|rst>, 0x18 }", "udp length MORE 100",
	"meta l4proto " + not + "<tcp|udp|{ tcp, icmp }>", "tcp option maxseg <exists|missing>", "@th,<64|160|800>,8 <0|1>",
	"meta l4proto <tcp|udp> ct <original|reply> proto-<src|dst> " + not + port,
}, {
	"<i|o>if<|name> " + not + device, `<i|o>ifname "<r|x>*"`, "<i|o>ifgroup " + not + "<0|7>", "iifname . oifname { r0 . r1, r1 . <r0|r1> }", "meta <i|o>ifkind " + not + "<veth|vlan>",
	"ct state " + not + "<established|new|invalid|established,related|untracked>", "ct status <dnat|snat|assured|seen-reply|confirmed>", "ct direction <original|reply>",
	"ct mark " + not + "<0|5|1-9|{ 0-3, 256-300 }>", "ct mark & 4 == <0|4>", "ct mark MOREMORE 2 == <0|1>", "meta mark " + not + "<0|1>", "ct zone <0|1>", `ct helper "ftp"`,
	"meta length <MORE 200|0-65535>", "numgen random mod 2 0", "meta pkttype <host|broadcast>", "meta ipsec <exists|missing>", "meta skuid 0",
	"fib <s|d>addr type " + not + "<local|unicast>", "ether saddr " + not + "02:68:6f:73:74:00",
}}

var nftActions = []string{
	"accept", "accept", "accept", "drop", "drop", "return", "counter", "continue", "<jump|goto> NEXT", "<jump|goto> NEXT",
	"th <s|d>port vmap { 80 : <accept|drop>, 443 : <jump|goto> NEXT, 1000 : <return|continue|drop><|, * : drop|, * : accept> }",
	"meta length vmap { 0-99 : <accept|continue>, 100-65535 : <accept|drop|jump NEXT> }",
	"ct state vmap { established : <accept|return>, invalid : drop }",
	"<limit rate over 1/hour burst 1 packets drop|meta mark set <0|1|ct mark>|quota over 1 bytes drop|ct mark set ct mark>",
	"meta mark set th dport map { 80 : 0, 443 : 1 }",
}

func (a author) nftRules(next string, allowed func(string) bool) (rules string) {
	for n := a.IntN(4); n > 0; {
		rule := ""
		for i, group := range nftTests {
			if a.IntN(5) < 2 {
				rule += a.expand(a.pick(group)) + " "
				if i == 0 && (strings.Contains(rule, "proto") || strings.Contains(rule, "hdr")) {
					break
				}
			}
		}
		rule += a.expand(a.pick(nftActions))
		if allowed(rule) && (next != "" || !strings.Contains(rule, "NEXT")) {
			rules += strings.ReplaceAll(rule, "NEXT", next) + "\n"
			n--
		}
	}
	return rules
}

func (a author) nft() (script string) {
	sets := a.expand(`set hosts { type ipv4_addr; counter; elements = { 198.18.0.<2|3>, 198.18.1.<1|2> }; }
		set ranges { type ipv4_addr; flags interval; elements = { <0.0.0.0|198.18.0.2>-198.18.0.2, 198.18.0.3-198.18.1.<0|1>, 198.18.1.3 }; }
		set guests { type ipv4_addr; flags timeout; elements = { 198.18.0.2 timeout 1h, 198.18.1.2 }; }
		set pairs { type ipv4_addr . inet_service; elements = { 198.18.0.2 . ` + port + `, 198.18.1.2 . ` + port + ` }; }
		set boxes { type ipv4_addr . inet_service; flags interval; elements = { 198.18.0.0/24 . 80-<443|1000>, 198.18.1.<1|2>-198.18.1.3 . 443-1000 }; }
	`)
	for i := range 1 + a.IntN(3) {
		family := "inet"
		hook := a.expand("<prerouting|forward|forward|postrouting|<ingress|egress> device " + device + ">")
		onDevice := strings.Contains(hook, "device")
		if strings.HasPrefix(hook, "egress") || onDevice && a.IntN(2) == 0 {
			family = "netdev"
		}
		allowed := func(rule string) bool {
			return !onDevice || !strings.Contains(rule, "ct ") && !strings.Contains(rule, "fib") && !strings.Contains(rule, "nfproto") && !strings.Contains(rule, "ipsec")
		}
		if strings.HasSuffix(hook, "postrouting") {
			allowed = func(rule string) bool { return !strings.Contains(rule, "ipsec") }
		}
		rules := a.nftRules("one", allowed)
		if hook == "prerouting" && a.IntN(3) == 0 {
			rules = a.expand("fib <s|d>addr . iif <oif missing|oif exists|oifname r0|oif r1> <drop|accept>\n") + rules
		}
		script += fmt.Sprintf("table %s t%d {\n%schain two {\n%s}\nchain one {\n%s}\nchain base { type filter hook %s %s\n%s}\n}\n",
			family, i, sets, a.nftRules("", allowed), a.nftRules("two", allowed), hook,
			a.expand("priority <-300|-200|-150|-100|0|0|100|200>; policy <accept|accept|accept|drop>;"), rules)
	}
	return script
}

var iptablesTests = []string{
	"NOT -<s|d> HOST", "-p <tcp|udp> NOT --<s|d>port <80|53:443|1000>", "-p tcp NOT --tcp-flags <SYN,ACK|ALL|ACK,PSH> <ACK|SYN>", "-p tcp NOT --syn",
	"-p tcp NOT --tcp-option 2", "-p <tcp|udp> -m multiport NOT --<s|d|>ports <53|80>,<443:1000|8080>", "-m iprange NOT --<src|dst>-range HOST-HOST",
	"-m conntrack NOT --ctstate <NEW|ESTABLISHED,RELATED|DNAT|SNAT|INVALID>", "-m conntrack NOT --ctstatus <ASSURED|SEEN_REPLY|EXPECTED>", "-m conntrack --ctdir <ORIGINAL|REPLY>",
	"-m conntrack NOT --ct<orig|repl><src|dst> HOST", "-m conntrack NOT --ct<orig|repl><src|dst>port <80|443:1000>", "-m conntrack NOT --ctproto <tcp|udp>",
	"-m state NOT --state <NEW|ESTABLISHED>", "-m connmark NOT --mark <0|5|4/4>", "-m mark NOT --mark <0|1>", "-m addrtype NOT --<src|dst>-type <LOCAL|UNICAST>",
	"-m policy --dir in --pol <none|ipsec>", "-m length --length 0:200", "-m comment --comment text",
}

func (a author) iptables(v6 bool) (script string) {
	host, tests := host4, iptablesTests
	if v6 {
		host, tests = host6, append([]string{"-m rt NOT --rt-type 0", "-m frag --fragmore"}, tests...)
	}
	script = "*mangle\n:extra - [0:0]\n"
	for range 1 + a.IntN(5) {
		chain, test := a.expand("<PREROUTING|FORWARD|FORWARD|POSTROUTING|extra>"), a.pick(tests)
		action := "-j <ACCEPT|ACCEPT|DROP|DROP|RETURN|extra|<MARK --set-mark 1|CONNMARK --restore-mark>>"
		switch {
		case strings.Contains(test, "policy"):
			chain = "FORWARD"
		case chain == "extra":
			action = "-j <ACCEPT|DROP|RETURN>"
		case chain == "PREROUTING" && a.IntN(4) == 0:
			test = "-m rpfilter <|--loose> <|--invert>"
		}
		script += a.expand(strings.NewReplacer("NOT", "<||!>", "HOST", host).Replace(fmt.Sprintf("-A %s %s %s\n", chain, test, action)))
	}
	return script + "COMMIT\n"
}
