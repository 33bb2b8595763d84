package capture

import (
	"bufio"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"sync/atomic"
)

const (
	magicMicro, magicNano = 0xa1b2c3d4, 0xa1b23c4d
	magicGzip             = "\x1f\x8b"
)

// ErrNotCapture means that a file starts like neither pcap nor pcapng.
var ErrNotCapture = errors.New("not a capture: it is neither pcap nor pcapng")

// CutError says that a file ends in the middle of a record. All before it were whole.
type CutError struct {
	// Offset is where the record starts, in the uncompressed file.
	Offset int64
}

func (e CutError) Error() string {
	return fmt.Sprintf("the file ends in the middle of the record at offset %d", e.Offset)
}

// Reader reads a capture.
type Reader struct {
	Format Format
	in     *bufio.Reader
	// offset counts the bytes read, and record is where the present one starts.
	offset, record int64
	interfaces     atomic.Pointer[[]Interface]
	section        section
	buf            [28]byte
}

// NewReader tells the format by the magic number, after any gzip.
func NewReader(from io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReaderSize(from, 1<<18)}
	r.interfaces.Store(new([]Interface))
	if magic, _ := r.in.Peek(2); string(magic) == magicGzip {
		unzipped, err := gzip.NewReader(r.in)
		if err != nil {
			return nil, ErrNotCapture
		}
		r.in = bufio.NewReaderSize(unzipped, 1<<18)
	}
	start, err := r.in.Peek(24)
	if len(start) < 24 && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	} else if len(start) < 24 {
		return nil, fmt.Errorf("%w, and has only %d bytes", ErrNotCapture, len(start))
	}
	magic := be.Uint32(start)
	if r.Format.ng = magic == blockSection; r.Format.ng {
		magic = be.Uint32(start[8:])
	}
	if r.Format.order = be; magic>>24 != 0xa1 && magic>>24 != byteOrderMagic>>24 {
		r.Format.order, magic = binary.LittleEndian, bits.ReverseBytes32(magic)
	}
	switch {
	case r.Format.ng && magic == byteOrderMagic:
		r.section.order = r.Format.order
		return r, nil
	case r.Format.ng || magic != magicMicro && magic != magicNano:
		return nil, ErrNotCapture
	}
	in := Interface{Link: r.Format.order.Uint32(start[20:]), SnapLen: r.Format.order.Uint32(start[16:]), Resolution: 6}
	if magic == magicNano {
		in.Resolution = 9
	}
	r.interfaces.Store(&[]Interface{in})
	return r, r.read(r.Format.header[:])
}

// Interfaces returns those that have appeared so far. Any goroutine may call it.
func (r *Reader) Interfaces() []Interface { return *r.interfaces.Load() }

// Next reads a packet into the memory that room returns for its length. At the
// end of the file it returns io.EOF or a CutError.
func (r *Reader) Next(room func(length int) []byte) (Record, error) {
	if r.Format.ng {
		return r.nextBlock(room)
	}
	header, order := r.buf[:16], r.Format.order
	if err := r.begin(header); err != nil {
		return Record{}, err
	}
	length := order.Uint32(header[8:])
	record := Record{Ticks: uint64(order.Uint32(header))<<32 | uint64(order.Uint32(header[4:])), Missing: order.Uint32(header[12:]) - length}
	return record, r.readPacket(length, room)
}

// Buffered reports whether there is more to read without waiting for the source.
func (r *Reader) Buffered() bool { return r.in.Buffered() > 0 }

func (r *Reader) readPacket(length uint32, room func(int) []byte) error {
	if length > MaxPacket {
		return r.damaged("has a packet of %d bytes, and the most is %d", length, MaxPacket)
	}
	return r.read(room(int(length)))
}

// begin reads the start of a record, where the file may end.
func (r *Reader) begin(b []byte) error {
	r.record = r.offset
	if _, err := r.in.Peek(1); errors.Is(err, io.EOF) {
		return io.EOF
	} else if err != nil {
		return r.failed(err)
	}
	return r.read(b)
}

func (r *Reader) read(b []byte) error {
	n, err := io.ReadFull(r.in, b)
	r.offset += int64(n)
	return r.failed(err)
}

func (r *Reader) skip(length int) error {
	n, err := r.in.Discard(length)
	r.offset += int64(n)
	return r.failed(err)
}

func (r *Reader) failed(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return CutError{r.record}
	}
	return fmt.Errorf("read the record at offset %d: %w", r.record, err)
}

func (r *Reader) damaged(format string, numbers ...any) error {
	return fmt.Errorf("the file is damaged: the record at offset %d %s", r.record, fmt.Sprintf(format, numbers...))
}
