package mirror

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"braid/internal/linux/nlsock"
)

var (
	ne = binary.NativeEndian
	be = binary.BigEndian
)

// dump passes every object of a kind to f. header is the size of the request's
// fixed part, which starts with the family.
func dump(kind uint16, family uint8, header int, f func(nlsock.Message)) error {
	s, err := nlsock.Open(unix.NETLINK_ROUTE, 1<<20)
	if err != nil {
		return err
	}
	defer s.Close()
	body := make([]byte, header)
	body[0] = family
	return s.Ask(nlsock.Message{Kind: kind, Flags: unix.NLM_F_DUMP, Body: body}, f)
}

func u32(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return ne.Uint32(value)
}
