package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"braid/packet"
)

type seen struct {
	Link    uint32
	Time    time.Duration
	Missing uint32
	Data    string
}

func readAll(file []byte) (all []seen, rewritten []byte, err error) {
	r, err := NewReader(bytes.NewReader(file))
	if err != nil {
		return nil, nil, err
	}
	var out bytes.Buffer
	for w := NewWriter(&out, r, false); ; {
		var p packet.Packet
		record, err := r.Next(func(n int) []byte {
			p.Init(0, make([]byte, n))
			return p.Reset(0, n)
		})
		if err != nil {
			_ = w.Flush()
			return all, out.Bytes(), err
		}
		in := r.Interfaces()[record.Interface]
		in.Frame(&p)
		p.Parse(&packet.Key{})
		all = append(all, seen{in.Link, r.Format.Time(in, record), record.Missing, string(p.Bytes())})
		_ = w.Write(record, p.Bytes())
	}
}

func words(order binary.AppendByteOrder, values ...uint32) (b []byte) {
	for _, v := range values {
		b = order.AppendUint32(b, v)
	}
	return b
}

func block(order binary.AppendByteOrder, kind uint32, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	body = append(body, make([]byte, -len(body)&3)...)
	return slices.Concat(words(order, kind, uint32(len(body)+12)), body, words(order, uint32(len(body)+12)))
}

var le = binary.LittleEndian

func pcap(order binary.AppendByteOrder, magic uint32, data string) []byte {
	return slices.Concat(words(order, magic, 0x00040002, 0, 0, 3, 276), words(order, 5, 7, uint32(len(data)), uint32(len(data)+2)), []byte(data))
}

// Two sections of opposite byte order, with all three kinds of packet block.
var pcapng = slices.Concat(
	block(le, blockSection, words(le, byteOrderMagic, 1, 0, 0)),
	block(le, blockInterface, words(le, 1, 4)),
	block(le, blockInterface, words(le, 113, 0, 1<<16|optionResolution, 0x81, 8<<16|optionOffset, 10, 0)),
	block(le, 5, []byte("statistics")),
	block(le, blockEnhanced, words(le, 1, 0, 3, 1, 1), []byte("a\x00\x00\x00options.")),
	block(le, blockSimple, words(le, 9), []byte("bbbb")),
	block(be, blockSection, words(be, byteOrderMagic, 1<<16, 0, 0)),
	block(be, blockInterface, words(be, 276<<16, 0)),
	block(be, blockOld, words(be, 0, 0, 2, 2, 3), []byte("cc")),
)

func zipped(file []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(file)
	_ = w.Close()
	return out.Bytes()
}

func TestFormats(t *testing.T) {
	longest := strings.Repeat("x", MaxPacket)
	blocks := []seen{{113, 11500 * time.Millisecond, 0, "a"}, {1, 0, 5, "bbbb"}, {276, 2 * time.Microsecond, 1, "cc"}}
	for name, c := range map[string]struct {
		file []byte
		want []seen
	}{
		"little-endian microseconds": {pcap(le, magicMicro, "hello"), []seen{{276, 5*time.Second + 7*time.Microsecond, 2, "hello"}}},
		"big-endian nanoseconds":     {pcap(be, magicNano, longest), []seen{{276, 5*time.Second + 7, 2, longest}}},
		"no packets":                 {pcap(le, magicNano, "")[:24], nil},
		"pcapng":                     {pcapng, blocks},
		"gzip":                       {zipped(pcapng), blocks},
	} {
		got, rewritten, err := readAll(c.file)
		again, _, _ := readAll(rewritten)
		if !errors.Is(err, io.EOF) || !cmp.Equal(got, c.want) || !cmp.Equal(again, c.want) {
			t.Errorf("%s: %v: %.200v, then %.200v", name, err, got, again)
		}
	}
}

func TestEveryCutYieldsTheWholePacketsBeforeIt(t *testing.T) {
	whole, _, _ := readAll(pcapng)
	for length := 24; length < len(pcapng); length++ {
		got, _, err := readAll(pcapng[:length])
		cut := CutError{int64(length)}
		if !errors.Is(err, io.EOF) && !errors.As(err, &cut) {
			t.Fatalf("cut at %d: %v", length, err)
		}
		before, _, end := readAll(pcapng[:max(cut.Offset, 28)])
		if !slices.Equal(got, whole[:len(got)]) || len(before) != len(got) || !errors.Is(end, io.EOF) {
			t.Fatalf("cut at %d: %v after %v", length, err, got)
		}
	}
	file := zipped(slices.Concat(pcap(le, magicMicro, "hello"), words(le, 0, 0, 9, 9)))
	if got, _, err := readAll(file[:len(file)-6]); len(got) != 1 || !errors.Is(err, CutError{45}) {
		t.Errorf("a cut gzip file: %v after %v", err, got)
	}
}

func TestBadFiles(t *testing.T) {
	for want, files := range map[string][][]byte{
		"not a capture":                    {nil, []byte("braid is a Linux software router"), zipped([]byte("braid is a Linux software router")), {0x1f, 0x8b}},
		"record at offset 24 has a packet": {pcap(le, magicMicro, strings.Repeat("x", MaxPacket+1))},
		"do not fit it or the section":     {slices.Concat(pcapng[:28], block(le, blockEnhanced, words(le, 0, 0, 0, 0, 0)))},
		"impossible length":                {slices.Concat(pcapng[:28], words(le, 6, 0))},
	} {
		for _, file := range files {
			if _, _, err := readAll(file); !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(pcapng)
	f.Add(zipped(pcapng))
	f.Add(pcap(be, magicNano, "\x81\x00 eighteen more bytes....\x08\x00"))
	f.Fuzz(func(t *testing.T, file []byte) {
		got, rewritten, _ := readAll(file)
		if again, _, err := readAll(rewritten); !slices.Equal(got, again) || rewritten != nil && !errors.Is(err, io.EOF) {
			t.Fatalf("read %v, and after writing %v and %v", got, again, err)
		}
	})
}
