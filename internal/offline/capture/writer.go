package capture

import (
	"bufio"
	"io"
)

// Writer writes packets in the format that a Reader found, with its interfaces.
// A pcapng file gets one section, and no comments or statistics.
type Writer struct {
	from *Reader
	out  *bufio.Writer
	// grows says that packets may be longer than those that were read.
	grows     bool
	described int // interfaces
	buf       []byte
}

// NewWriter starts a file.
func NewWriter(to io.Writer, from *Reader, grows bool) *Writer {
	w, order := &Writer{from: from, out: bufio.NewWriterSize(to, 1<<18), grows: grows}, from.Format.order
	if from.Format.ng {
		const version, unknownLength = 1, ^uint64(0)
		w.block(blockSection, order.AppendUint64(order.AppendUint16(order.AppendUint16(order.AppendUint32(nil, byteOrderMagic), version), 0), unknownLength), nil)
		return w
	}
	header, in := from.Format.header, w.adjusted(from.Interfaces()[0])
	order.PutUint32(header[16:], in.SnapLen)
	order.PutUint32(header[20:], in.Link)
	_, _ = w.out.Write(header[:]) // Flush reports the first error
	return w
}

// adjusted leaves room for a tunnel's headers, and for the other IP version.
func (w *Writer) adjusted(in Interface) Interface {
	if w.grows {
		if in.SnapLen = MaxPacket; in.Link == linkIPv4 || in.Link == linkIPv6 {
			in.Link = linkRaw
		}
	}
	return in
}

// Write adds a packet.
func (w *Writer) Write(r Record, data []byte) error {
	order, fields := w.from.Format.order, w.buf[:0]
	if w.from.Format.ng {
		w.describe()
		fields = order.AppendUint32(fields, r.Interface)
	}
	for _, field := range [...]uint32{uint32(r.Ticks >> 32), uint32(r.Ticks), uint32(len(data)), uint32(len(data)) + r.Missing} {
		fields = order.AppendUint32(fields, field)
	}
	if w.buf = fields; w.from.Format.ng {
		w.block(blockEnhanced, fields, data)
		data = nil
	} else {
		_, _ = w.out.Write(fields)
	}
	_, err := w.out.Write(data)
	return err
}

// describe writes the interfaces that are new.
func (w *Writer) describe() {
	order := w.from.Format.order
	for _, in := range w.from.Interfaces()[w.described:] {
		in = w.adjusted(in)
		body := order.AppendUint32(order.AppendUint16(order.AppendUint16(nil, uint16(in.Link)), 0), in.SnapLen)
		option := func(code uint16, value []byte) {
			body = append(order.AppendUint16(order.AppendUint16(body, code), uint16(len(value))), value...)
			body = append(body, zeros[:padded(len(value))-len(value)]...)
		}
		if in.Name != "" {
			option(optionName, []byte(in.Name))
		}
		if in.Offset != 0 {
			option(optionOffset, order.AppendUint64(nil, uint64(in.Offset)))
		}
		option(optionResolution, []byte{in.Resolution})
		option(0, nil)
		w.block(blockInterface, body, nil)
		w.described++
	}
}

var zeros [3]byte

func (w *Writer) block(kind uint32, fields, data []byte) {
	order, total := w.from.Format.order, uint32(12+len(fields)+padded(len(data)))
	_, _ = w.out.Write(order.AppendUint32(order.AppendUint32(w.out.AvailableBuffer(), kind), total))
	_, _ = w.out.Write(fields)
	_, _ = w.out.Write(data)
	_, _ = w.out.Write(order.AppendUint32(append(w.out.AvailableBuffer(), zeros[:padded(len(data))-len(data)]...), total))
}

// Flush ends the file, and returns the first error of any write.
func (w *Writer) Flush() error {
	if w.from.Format.ng {
		w.describe()
	}
	return w.out.Flush()
}
