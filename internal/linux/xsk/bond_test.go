package xsk

import (
	"testing"

	"braid/packet"
)

func TestFlowsSpreadEvenlyAndOnlyALostMembersMove(t *testing.T) {
	members := []*Port{{}, {}, {}, {}}
	bond := NewBond("bond0", members)
	bond.SendOn(members)
	before, shares := bond.choice.Load().byHash, map[*Port]int{}
	bond.SendOn(members[1:])
	for bucket, now := range bond.choice.Load().byHash {
		if shares[before[bucket]]++; now == members[0] || before[bucket] != members[0] && now != before[bucket] {
			t.Errorf("bucket %d went to the wrong member", bucket)
		}
	}
	for i, m := range members {
		if even := len(before) / len(members); shares[m] < even*4/5 || shares[m] > even*6/5 {
			t.Errorf("member %d has %d of %d buckets", i, shares[m], len(before))
		}
	}
}

func TestATunnelTakesOneMember(t *testing.T) {
	const udp, esp = 17, 50
	for _, c := range []struct {
		protocol, portHigh, portLow byte
		tunnel                      bool
	}{{esp, 0, 1, true}, {udp, 4500 >> 8, 4500 & 0xff, true}, {udp, 0, 53, false}} {
		var p packet.Packet
		p.Init(0, make([]byte, 64))
		copy(p.Reset(0, 42), []byte{12: 8, 14: 0x45, 17: 28, 22: 64, 23: c.protocol, 36: c.portHigh, 37: c.portLow, 39: 8})
		key := packet.NewKey(1)
		if verdict := p.Parse(&key); verdict != packet.Forward {
			t.Fatal(verdict)
		}
		buckets := map[uint8]bool{}
		for p.Hash = range 100 { // as if from as many flows inside
			buckets[bucketOf(&p)] = true
		}
		if (len(buckets) == 1) != c.tunnel {
			t.Errorf("%+v: %d buckets", c, len(buckets))
		}
	}
}
