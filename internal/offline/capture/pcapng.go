package capture

import (
	"encoding/binary"
	"slices"
)

const (
	blockSection                                         = 0x0a0d0d0a
	blockInterface, blockOld, blockSimple, blockEnhanced = 1, 2, 3, 6
	byteOrderMagic                                       = 0x1a2b3c4d

	optionName, optionResolution, optionOffset = 2, 9, 14

	maxInterfaces     = 4096
	maxInterfaceBlock = 1 << 20
)

// section is the state of a pcapng section.
type section struct {
	order      binary.ByteOrder
	interfaces []uint32 // the place in Reader.Interfaces of each of its own
}

func (r *Reader) nextBlock(room func(int) []byte) (Record, error) {
	for {
		header := r.buf[:8]
		if err := r.begin(header); err != nil {
			return Record{}, err
		}
		kind := r.section.order.Uint32(header)
		if kind == blockSection {
			if err := r.newSection(); err != nil {
				return Record{}, err
			}
		}
		total := r.section.order.Uint32(header[4:])
		left := func() int { return int(r.record + int64(total) - 4 - r.offset) }
		if total%4 != 0 || left() < 0 {
			return Record{}, r.damaged("has the impossible length %d", total)
		}
		var record Record
		var err error
		isPacket := kind == blockEnhanced || kind == blockSimple || kind == blockOld
		if isPacket {
			record, err = r.packetBlock(kind, left(), room)
		} else if kind == blockInterface {
			err = r.interfaceBlock(left())
		}
		if err == nil {
			err = r.skip(left())
		}
		if err == nil {
			err = r.read(r.buf[:4])
		}
		if err == nil && r.section.order.Uint32(r.buf[:]) != total {
			err = r.damaged("has two lengths that differ")
		}
		if err != nil || isPacket {
			return record, err
		}
	}
}

func (r *Reader) newSection() error {
	magic := r.buf[8:12]
	if err := r.read(magic); err != nil {
		return err
	}
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if order.Uint32(magic) == byteOrderMagic {
			r.section = section{order: order}
			return nil
		}
	}
	return r.damaged("starts a section and names no byte order")
}

func (r *Reader) packetBlock(kind uint32, size int, room func(int) []byte) (record Record, _ error) {
	order, fields := r.section.order, r.buf[8:28]
	if kind == blockSimple {
		fields = fields[:4]
	}
	if size -= len(fields); size < 0 {
		return record, r.damaged("is too short for a packet")
	}
	if err := r.read(fields); err != nil {
		return record, err
	}
	id, wire := uint32(0), order.Uint32(fields[len(fields)-4:])
	length := min(wire, uint32(size))
	if kind != blockSimple {
		if id = order.Uint32(fields); kind == blockOld {
			id = uint32(order.Uint16(fields))
		}
		record.Ticks, length = uint64(order.Uint32(fields[4:]))<<32|uint64(order.Uint32(fields[8:])), order.Uint32(fields[12:])
	}
	if int(id) >= len(r.section.interfaces) || int(length) > size {
		return record, r.damaged("has %d bytes from interface %d, which do not fit it or the section", length, id)
	}
	record.Interface = r.section.interfaces[id]
	if snap := r.Interfaces()[record.Interface].SnapLen; kind == blockSimple && snap != 0 {
		length = min(length, snap)
	}
	record.Missing = wire - length
	return record, r.readPacket(length, room)
}

func (r *Reader) interfaceBlock(size int) error {
	if size < 8 || size > maxInterfaceBlock {
		return r.damaged("describes an interface in %d bytes", size)
	}
	body, order := make([]byte, size), r.section.order
	if err := r.read(body); err != nil {
		return err
	}
	in := Interface{Link: uint32(order.Uint16(body)), SnapLen: order.Uint32(body[4:]), Resolution: 6}
	for options := body[8:]; len(options) >= 4; {
		code, length := order.Uint16(options), int(order.Uint16(options[2:]))
		switch value := options[4:min(4+length, len(options))]; {
		case code == optionName:
			in.Name = string(value[:min(len(value), 256)])
		case code == optionResolution && len(value) == 1:
			in.Resolution = value[0]
		case code == optionOffset && len(value) == 8:
			in.Offset = int64(order.Uint64(value))
		}
		options = options[min(4+padded(length), len(options)):]
	}
	// The sections of a merged file mostly repeat the same interfaces.
	all, place := r.Interfaces(), 0
	for place < len(all) && (all[place] != in || slices.Contains(r.section.interfaces, uint32(place))) {
		place++
	}
	if place == maxInterfaces {
		return r.damaged("describes more than %d interfaces", maxInterfaces)
	}
	if place == len(all) {
		r.interfaces.Store(new(append(all, in)))
	}
	r.section.interfaces = append(r.section.interfaces, uint32(place))
	return nil
}

func padded(n int) int { return (n + 3) &^ 3 }
