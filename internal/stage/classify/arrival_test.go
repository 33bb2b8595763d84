package classify_test

import (
	"encoding/binary"
	"slices"
	"testing"

	"braid/internal/lab/frames"
	"braid/internal/stage/classify"
	"braid/packet"
)

// arriving returns a packet from a port. Each tag is a type and then a priority and an ID, and the outermost is first.
func arriving(v6 bool, port uint8, tags ...uint32) *packet.Packet {
	spec := frames.Spec{Src: "198.18.0.2:1", Dst: "198.18.1.2:2"}
	if v6 {
		spec = frames.Spec{Src: "[2001:db8::2]:1", Dst: "[2001:db8:1::2]:2"}
	}
	var header []byte
	for _, tag := range tags {
		header = binary.BigEndian.AppendUint32(header, tag)
	}
	p := frames.Packet(slices.Insert(spec.Bytes(), 12, header...))
	p.In = port
	return p
}

func TestAMatchNamesAPortOrAVLANOnIt(t *testing.T) {
	const q, ad, priority = 0x8100 << 16, 0x88a8 << 16, 5 << 13
	names := []string{"eth1", "eth2", "eth2.9"}
	arrivals := []struct {
		name string
		port uint8
		tags []uint32
	}{
		{"eth1", 0, nil},
		{"eth1.7", 0, []uint32{q | 7}},
		{"eth1.7 with a priority", 0, []uint32{q | priority | 7}},
		{"eth1.7.8", 0, []uint32{ad | 7, q | 8}},
		{"eth1.8.7", 0, []uint32{ad | 8, q | 7}},
		{"eth1.4094", 0, []uint32{q | 4094}},
		{"eth2", 1, nil},
		{"eth2.7", 1, []uint32{q | 7}},
		{"the port eth2.9", 2, nil},
	}
	for _, c := range []struct {
		ports []string
		takes string // a mark for each of the arrivals
	}{
		{[]string{"eth1"}, "xxxxxx..."},
		{[]string{"eth1.7"}, ".xxx....."},
		{[]string{"eth1.8", "eth1.4094"}, "....xx..."},
		{[]string{"eth1.7", "eth2"}, ".xxx..xx."},
		{[]string{"eth2.7"}, ".......x."},
		{[]string{"eth2.9"}, "........x"},
		{[]string{"eth3.7"}, "........."},
	} {
		for _, negated := range []bool{false, true} {
			// The second rule gives eth1.7 a number of its own, which must not take it out of eth1.
			rules := []classify.Rule{{Match: classify.Match{Ports: c.ports, OtherPorts: negated}, Class: 1}, {Match: classify.Match{Ports: []string{"eth1.7"}}, Class: 2}}
			classifier, err := classify.New(rules, otherwise, names)
			if err != nil {
				t.Fatal(err)
			}
			var batch []*packet.Packet
			for _, a := range arrivals {
				batch = append(batch, arriving(false, a.port, a.tags...), arriving(true, a.port, a.tags...))
			}
			classify.EachPath(func(path string) {
				classes := make([]uint16, len(batch))
				classifier.Classify(batch, classes)
				for i, p := range batch {
					if want := (c.takes[i/2] == 'x') != negated; (classes[i] == 1) != want || classifier.Class(p) != classes[i] {
						t.Errorf("%s: ports %v, negated %v: IPv%d from %s has class %d in a batch and %d alone", path, c.ports, negated, p.Version(), arrivals[i/2].name, classes[i], classifier.Class(p))
					}
				}
			})
		}
	}
}

func TestOnlyAWellFormedNameIsAVLAN(t *testing.T) {
	if port, id, ok := classify.SplitVLAN("br.lan.4094"); port != "br.lan" || id != 4094 || !ok {
		t.Errorf("br.lan.4094 is VLAN %d of %q", id, port)
	}
	for _, name := range []string{"", "7", ".7", "eth1", "eth1.", "eth1.0", "eth1.4095", "eth1.07", "eth1.+7", "eth1.-7", "eth1.x"} {
		if port, id, ok := classify.SplitVLAN(name); ok {
			t.Errorf("%q is VLAN %d of %q", name, id, port)
		}
	}
}
