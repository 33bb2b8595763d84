package sim

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	y "braid/internal/config/yamlfile"
	"braid/internal/offline/capture"
	"braid/packet"
)

// mostTraced bounds a trace, at 16 bytes a packet.
const mostTraced = 4_000_000

// Trace is the times, flows and lengths of a capture's packets.
type Trace struct {
	packets           []traced
	period            time.Duration
	flows, meanLength int
}

type traced struct {
	at           time.Duration
	flow, length uint32
}

func (t *Trace) time(position int) time.Duration {
	return time.Duration(position/len(t.packets))*t.period + t.packets[position%len(t.packets)].at
}

func (src *Source) readTrace(n *y.Node) error {
	var path string
	if err := y.Path(&path)(n); err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if src.Trace, err = readTrace(file); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func readTrace(file io.Reader) (*Trace, error) {
	reader, err := capture.NewReader(file)
	if err != nil {
		return nil, err
	}
	t, key, flows, bytes := new(Trace), packet.NewKey(1), map[uint32]uint32{}, 0
	var p packet.Packet
	var first, latest time.Duration
	for p.Init(0, make([]byte, capture.MaxPacket)); ; {
		record, err := reader.Next(func(length int) []byte { return p.Reset(0, length) })
		if errors.Is(err, io.EOF) || errors.As(err, new(capture.CutError)) {
			break
		} else if err != nil {
			return nil, err
		}
		in := reader.Interfaces()[record.Interface]
		in.Frame(&p)
		p.Parse(&key)
		if _, known := flows[p.Hash]; !known {
			flows[p.Hash] = uint32(len(flows))
		}
		at := reader.Format.Time(in, record)
		if len(t.packets) == 0 {
			first = at
		} else if len(t.packets) == mostTraced {
			return nil, fmt.Errorf("it has more than %d packets; cut it with \"editcap -c\"", mostTraced)
		}
		// Time never runs backwards, nor past the longest scenario.
		latest = min(max(latest, at-first), 25*time.Hour)
		length := min(max(uint32(p.Len())+record.Missing, 1), longestPacket)
		t.packets, bytes = append(t.packets, traced{latest, flows[p.Hash], length}), bytes+int(length)
	}
	if len(t.packets) == 0 {
		return nil, errors.New("it has no packets")
	}
	t.flows, t.meanLength = len(flows), bytes/len(t.packets)
	t.period = latest + max(latest/time.Duration(len(t.packets)), time.Microsecond)
	return t, nil
}
