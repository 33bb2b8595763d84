package firewall

import (
	"slices"

	"golang.org/x/sys/unix"
)

const (
	bitwiseOperation, bitwiseData = 6, 7
	dynsetExpressions             = 10
	tcpOptionMSS                  = 2
)

// effects says why an expression must see every packet.
var effects = map[string]string{
	"limit":        "limits the rate",
	"quota":        "counts against a quota",
	"connlimit":    "counts connections",
	"log":          "logs packets",
	"queue":        "queues packets for a program",
	"dup":          "copies packets",
	"fwd":          "sends packets to another device",
	"dynset":       "updates a set",
	"notrack":      "exempts packets from conntrack",
	"flow_offload": "offloads connections to a flowtable",
	"tproxy":       "diverts packets to a proxy",
	"synproxy":     "answers for the server",
}

// lastAttributes has the last attribute that braid knows of each expression
// that it follows. A later one may change the expression's meaning.
var lastAttributes = map[string]uint16{
	"immediate": 2, "cmp": 3, "range": 4, "bitwise": 7, "byteorder": 5, "lookup": 5, "payload": 8,
	"meta": 3, "ct": 4, "exthdr": 7, "fib": 3, "rt": 2, "xfrm": 4, "match": 3, "target": 3,
}

// compile returns nil for an expression that makes no difference.
func (t *table) compile(name string, a attributes) step {
	if last, ok := lastAttributes[name]; ok {
		for kind := range a.each {
			if kind > last {
				return unknownExpression("a form of " + name)
			}
		}
	}
	switch name {
	case "counter", "last":
		return nil
	case "immediate":
		return t.immediate(a)
	case "reject":
		return dropStep
	case "cmp":
		return comparison(a)
	case "range":
		from, low, high := a.register(unix.NFTA_RANGE_SREG), a.data(unix.NFTA_RANGE_FROM_DATA), a.data(unix.NFTA_RANGE_TO_DATA)
		invert := a.number(unix.NFTA_RANGE_OP) == unix.NFT_RANGE_NEQ
		return func(w *walk) bool { return w.test(w.at(from, len(low)).within(low, high).unless(invert)) }
	case "bitwise":
		return bitwise(a)
	case "byteorder":
		return byteOrder(a)
	case "lookup":
		return t.lookup(a)
	case "payload":
		return payload(a)
	case "meta":
		return meta(a)
	case "ct":
		return conntrack(a)
	case "exthdr":
		return extension(a)
	case "fib":
		return fib(a)
	case "rt":
		return route(a)
	case "xfrm":
		return ipsec(a)
	case "match":
		return match(a.text(unix.NFTA_MATCH_NAME), a.number(unix.NFTA_MATCH_REV), a.get(unix.NFTA_MATCH_INFO))
	case "target":
		return target(a.text(unix.NFTA_TARGET_NAME), a.number(unix.NFTA_TARGET_REV), a.get(unix.NFTA_TARGET_INFO))
	case "hash":
		return unknown(a.register(unix.NFTA_HASH_DREG), 4, "a hash")
	case "numgen":
		if a.number(unix.NFTA_NG_TYPE) != unix.NFT_NG_RANDOM {
			return perPacket("numbers packets")
		}
		return unknown(a.register(unix.NFTA_NG_DREG), 4, "a random number")
	case "socket":
		return doubtful(a.register(2), 8, "a local socket")
	case "osf":
		return doubtful(a.register(1), 16, "the sender's operating system")
	case "objref":
		return t.objectReference(a)
	}
	if why, ok := effects[name]; ok {
		return perPacket(why)
	}
	return unknownExpression(name)
}

func unknownExpression(name string) step {
	return perPacket("uses " + name + ", which braid does not follow")
}

func dropStep(w *walk) bool { return w.end(verdict{code: verdictDrop}) }

// unknown loads something that differs from packet to packet.
func unknown(to, n int, what string) step {
	return func(w *walk) bool {
		w.loaded = what
		return w.forget(to, n)
	}
}

// doubtful is like unknown, for a load that may also end the rule.
func doubtful(to, n int, what string) step {
	return func(w *walk) bool { return w.doubt(to, n, what) }
}

func (w *walk) doubt(to, n int, what string) bool {
	w.loaded = what
	w.test(perhaps)
	w.loaded = what
	return w.forget(to, n)
}

func (t *table) immediate(a attributes) step {
	if a.number(unix.NFTA_IMMEDIATE_DREG) == unix.NFT_REG_VERDICT {
		v := t.verdict(a.get(unix.NFTA_IMMEDIATE_DATA).get(unix.NFTA_DATA_VERDICT))
		return func(w *walk) bool { return w.decide(v) }
	}
	to, value := a.register(unix.NFTA_IMMEDIATE_DREG), a.data(unix.NFTA_IMMEDIATE_DATA)
	return func(w *walk) bool { return w.set(to, value) }
}

// decide applies a verdict. Only "continue" lets the rest of the rule run.
func (w *walk) decide(v verdict) bool { return v.code == unix.NFT_CONTINUE || w.end(v) }

func comparison(a attributes) step {
	from, c, op := a.register(unix.NFTA_CMP_SREG), a.data(unix.NFTA_CMP_DATA), a.number(unix.NFTA_CMP_OP)
	var test func(bits, []byte) answer
	switch op {
	case unix.NFT_CMP_EQ, unix.NFT_CMP_NEQ:
		test = bits.equals
	case unix.NFT_CMP_GTE, unix.NFT_CMP_LT:
		test = bits.atLeast
	case unix.NFT_CMP_LTE, unix.NFT_CMP_GT:
		test = bits.atMost
	default:
		return unknownExpression("a form of cmp")
	}
	invert := op == unix.NFT_CMP_NEQ || op == unix.NFT_CMP_LT || op == unix.NFT_CMP_GT
	return func(w *walk) bool { return w.test(test(w.at(from, len(c)), c).unless(invert)) }
}

func bitwise(a attributes) step {
	const maskAndXor, shiftLeft, shiftRight = 0, 1, 2
	from, to, n := a.register(unix.NFTA_BITWISE_SREG), a.register(unix.NFTA_BITWISE_DREG), a.size(unix.NFTA_BITWISE_LEN)
	switch op := a.number(bitwiseOperation); {
	case op == maskAndXor:
		// The kernel works on whole words.
		n = (n + 3) &^ 3
		mask, xor := padded(a.data(unix.NFTA_BITWISE_MASK), n), padded(a.data(unix.NFTA_BITWISE_XOR), n)
		return func(w *walk) bool {
			for i := range n {
				w.value[to+i], w.known[to+i] = w.value[from+i]&mask[i]^xor[i], w.known[from+i]|^mask[i]
			}
			return true
		}
	case n <= 4 && (op == shiftLeft || op == shiftRight):
		by := ne.Uint32(padded(a.data(bitwiseData), 4))
		return func(w *walk) bool {
			value, unknown := ne.Uint32(w.value[from:]), ^ne.Uint32(w.known[from:])
			if op == shiftLeft {
				value, unknown = value<<by, unknown<<by
			} else {
				value, unknown = value>>by, unknown>>by
			}
			ne.PutUint32(w.value[to:], value)
			ne.PutUint32(w.known[to:], ^unknown)
			return true
		}
	}
	return func(w *walk) bool { return w.forget(to, n) }
}

func byteOrder(a attributes) step {
	from, to := a.register(unix.NFTA_BYTEORDER_SREG), a.register(unix.NFTA_BYTEORDER_DREG)
	n, size := a.size(unix.NFTA_BYTEORDER_LEN), max(a.size(unix.NFTA_BYTEORDER_SIZE), 1)
	swaps := ne.Uint16([]byte{1, 0}) == 1
	return func(w *walk) bool {
		for _, b := range [][]byte{w.value[:], w.known[:]} {
			for at := 0; at+size <= n; at += size {
				if copy(b[to+at:to+at+size], b[from+at:]); swaps {
					slices.Reverse(b[to+at : to+at+size])
				}
			}
		}
		return true
	}
}

// extension handles IPv6 extension headers and the options of IPv4 and TCP.
func extension(a attributes) step {
	const ipv4Option = 2
	op, kind := a.number(unix.NFTA_EXTHDR_OP), a.number(unix.NFTA_EXTHDR_TYPE)
	to, n := a.register(unix.NFTA_EXTHDR_DREG), a.size(unix.NFTA_EXTHDR_LEN)
	present := a.number(unix.NFTA_EXTHDR_FLAGS)&unix.NFT_EXTHDR_F_PRESENT != 0
	switch {
	case !a.has(unix.NFTA_EXTHDR_DREG) && op == unix.NFT_EXTHDR_OP_TCPOPT && kind == tcpOptionMSS:
		return func(w *walk) bool { return w.test(perhaps) } // the option means nothing but in a SYN
	case !a.has(unix.NFTA_EXTHDR_DREG):
		return perPacket("rewrites TCP options")
	case op != unix.NFT_EXTHDR_OP_IPV6 && op != ipv4Option:
		return doubtful(to, n, "the transport header's options")
	}
	family := ipv6
	if op == ipv4Option {
		family = ipv4
	}
	return func(w *walk) bool {
		if w.tagged || family == ipv6 && kind == int(w.tuple.Protocol) {
			return w.doubt(to, n, "the packet's headers")
		}
		return w.family == family && present && w.set8(to, 0)
	}
}

func (t *table) objectReference(a attributes) step {
	kind := a.number(unix.NFTA_OBJREF_IMM_TYPE)
	mapped := a.has(unix.NFTA_OBJREF_SET_NAME)
	if mapped {
		kind = t.set(a.text(unix.NFTA_OBJREF_SET_NAME)).objects
	}
	switch kind {
	case unix.NFT_OBJECT_COUNTER:
		return func(w *walk) bool { return !mapped || w.test(perhaps) }
	case unix.NFT_OBJECT_QUOTA:
		return perPacket(effects["quota"])
	case unix.NFT_OBJECT_LIMIT:
		return perPacket(effects["limit"])
	}
	return perPacket("applies a named object, such as a helper or a timeout policy")
}
