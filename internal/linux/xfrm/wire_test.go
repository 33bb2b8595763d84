package xfrm

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
	"braid/internal/stage/ipsec"
)

// message returns an association as Linux would dump it, with a key of 20 of these bytes.
func message(key byte) []byte {
	b := make([]byte, saSize)
	ne.PutUint16(b[212:], putAddress(b[56:], netip.MustParseAddr("198.18.3.2")))
	putAddress(b[80:], netip.MustParseAddr("198.18.2.2"))
	b[75], b[76], b[214] = 9, unix.IPPROTO_ESP, modeTunnel
	aead := make([]byte, 64)
	copy(aead, "rfc4106(gcm(aes))")
	return nlsock.AppendAttribute(b, attrAEAD, append(ne.AppendUint32(ne.AppendUint32(aead, 160), 128), bytes.Repeat([]byte{key}, 20)...))
}

func TestWhatIsLeftToLinux(t *testing.T) {
	with := func(at int, value byte) []byte {
		b := message(0xc5)
		b[at] = value
		return b
	}
	for want, b := range map[string][]byte{
		"":                  message(0xc5),
		"locked down":       message(0),
		"tunnel mode":       with(214, 0),
		"not ESP":           with(76, unix.IPPROTO_AH),
		"flags 0x1":         with(216, 1),
		"selector":          with(44, unix.IPPROTO_TCP),
		"16-byte ICV":       with(saSize+4+68, 96),
		"128 nor 256":       with(saSize+4+64, 152),
		"has a mark":        nlsock.AppendAttribute(message(1), attrMark, make([]byte, 8)),
		"offloaded":         nlsock.AppendAttribute(message(1), attrOffload, make([]byte, 8)),
		"not ESP in UDP":    nlsock.AppendAttribute(message(1), attrEncap, []byte{7, 0, 1, 1, 1, 1}),
		"attribute 99, whi": nlsock.AppendAttribute(message(1), 99, nil),
	} {
		s, ok := parseSA(b)
		if !ok || !strings.Contains(s.unfit, want) || want == "" && s.unfit != "" {
			t.Errorf("want %q, got %q", want, s.unfit)
		}
		if printed := fmt.Sprintf("%+v %#v", s, s); strings.Contains(printed, "c5c5") || strings.Contains(printed, "197 197") || strings.Contains(printed, "0xc5, 0xc5") {
			t.Errorf("an association prints its key: %s", printed)
		}
	}
	if _, ok := parseSA(message(1)[:saSize]); ok {
		t.Error("an association that is still being negotiated counts as whole")
	}
}

func FuzzMessages(f *testing.F) {
	f.Add(nlsock.AppendAttribute(message(1), attrReplayESN, make([]byte, 28)))
	f.Add(nlsock.AppendAttribute(nlsock.AppendAttribute(make([]byte, recordIDSize), attrReplay, make([]byte, 12)), attrUsed, make([]byte, usedSize)))
	policy, template := make([]byte, policySize), make([]byte, templateSize)
	policy[40], policy[160], template[20], template[24], template[48] = unix.AF_INET, dirOut, unix.IPPROTO_ESP, unix.AF_INET, modeTunnel
	f.Add(nlsock.AppendAttribute(policy, attrTemplates, template))
	f.Fuzz(func(t *testing.T, b []byte) {
		var all tables
		if s, ok := parseSA(b); ok {
			if all.sas = append(all.sas, s); s.unfit == "" && (!s.tunnel || s.key.Bits() != 128 && s.key.Bits() != 256) {
				t.Errorf("braid would carry %+v", s)
			}
		}
		if p, ok := parsePolicy(b); ok {
			if all.policies = append(all.policies, p); p.Action == ipsec.Clear && (b[161] != 0 || p.Template.Dst.IsValid()) {
				t.Errorf("a policy that blocks or protects lets packets pass: %+v", p)
			}
		}
		for _, ps := range all.compile(dirOut, true, nil, func(*sa) *carried { return nil }) {
			if !ps.Usable() {
				t.Errorf("%+v cannot be indexed", all.policies)
			}
		}
		if r, ok := parseRecord(b); ok {
			r.replay.setTop(7)
			if r.replay.setNumber(9); r.replay.top() != 7 || r.replay.number() != 9 {
				t.Errorf("the numbers do not hold in %x", r.replay.b)
			}
		}
		for _, kind := range []uint16{msgNewPolicy, msgUpdatePolicy, msgDelPolicy, msgPolicyExpire} {
			new(events).note(nlsock.Message{Kind: kind, Body: b})
		}
	})
}
