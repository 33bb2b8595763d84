package promises_test

import (
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"braid/internal/lab/frames"
)

const ethernetLen = 14

func udpFrame(src, dst, payload string) []byte {
	return frames.Spec{Src: src, Dst: dst, Payload: []byte(payload)}.Bytes()
}

// pcap returns the content of a capture file with these frames.
func pcap(t *testing.T, all ...[]byte) string {
	var file strings.Builder
	w := pcapgo.NewWriter(&file)
	check(t, w.WriteFileHeader(65535, layers.LinkTypeEthernet))
	for i, frame := range all {
		check(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(int64(i), 0), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	return file.String()
}

// readPcap returns the frames of a capture file.
func readPcap(t *testing.T, path string) (all [][]byte) {
	r, err := pcapgo.NewReader(strings.NewReader(readFile(t, path)))
	check(t, err)
	for {
		frame, _, err := r.ReadPacketData()
		if err != nil {
			return all
		}
		all = append(all, frame)
	}
}
