package promises_test

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// The released binary wrote the files in releasedState for this tunnel. Their
// names are hashes of the keys, so the keys here cannot change.
const (
	releasedState = "testdata/state-v1"
	outKey        = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f20212223"
	inKey         = "808182838485868788898a8b8c8d8e8f90919293"
	inSPI         = 0x101
	tunnelConfig  = `
state_dir: state
tunnels:
  - name: peer
    local: 198.18.1.1
    remote: 198.18.1.2
    local_networks: [198.18.0.0/24]
    remote_networks: [198.19.0.0/24]
    out: {spi: 0x100, key_file: out.key}
    in: {spi: 0x101, key_file: in.key}
`
)

var be = binary.BigEndian

func writeKeys(t *testing.T, dir string) {
	writeFile(t, dir, "out.key", outKey+"\n")
	writeFile(t, dir, "in.key", inKey+"\n")
}

// upgradedHost returns the config of a tunnel whose state folder is as the
// release left it.
func upgradedHost(t *testing.T) (config string) {
	dir := t.TempDir()
	state := filepath.Join(dir, "state")
	check(t, os.Mkdir(state, 0o700))
	files, err := os.ReadDir(releasedState)
	check(t, err)
	for _, file := range files {
		writeFile(t, state, file.Name(), readFile(t, filepath.Join(releasedState, file.Name())))
	}
	writeKeys(t, dir)
	return writeFile(t, dir, "braid.yaml", tunnelConfig)
}

// stored returns the numbers in the released file for the direction "out" or "in".
func stored(t *testing.T, direction string) (sequence, ivOffset uint64) {
	paths, _ := filepath.Glob(releasedState + "/esp-" + direction + "-*.json")
	if len(paths) != 1 {
		t.Fatalf("%s has %d files for the direction %q", releasedState, len(paths), direction)
	}
	var file struct {
		Sequence uint64 `json:"sequence,string"`
		IVOffset uint64 `json:"iv_offset,string"`
	}
	check(t, json.Unmarshal([]byte(readFile(t, paths[0])), &file))
	return file.Sequence, file.IVOffset
}

// gcm returns the cipher and the salt of a key, as RFC 4106 divides it.
func gcm(t *testing.T, key string) (_ cipher.AEAD, salt []byte) {
	secret, err := hex.DecodeString(key)
	check(t, err)
	block, err := aes.NewCipher(secret[:len(secret)-4])
	check(t, err)
	aead, err := cipher.NewGCM(block)
	check(t, err)
	return aead, secret[len(secret)-4:]
}

// encrypt replays n packets into the tunnel, and returns them from the ESP header on.
func encrypt(t *testing.T, config string, n int) (packets [][]byte) {
	dir := t.TempDir()
	in := writeFile(t, dir, "in.pcap", pcap(t, slices.Repeat([][]byte{udpFrame("198.18.0.2:1000", "198.19.0.2:9000", "outbound")}, n)...))
	output(t, command(t, "replay", in, "-o", dir+"/out.pcap", "--config", config))
	for _, frame := range readPcap(t, dir+"/out.pcap") {
		packets = append(packets, frame[ethernetLen+20:])
	}
	if len(packets) != n {
		t.Fatalf("%d of %d packets came out", len(packets), n)
	}
	return packets
}

func TestReleasedOutboundStateCarriesOn(t *testing.T) {
	config := upgradedHost(t)
	sequence, ivOffset := stored(t, "out")
	released := sequence
	aead, salt := gcm(t, outKey)
	// The second run reads what the first has written, in whichever format that is.
	for _, esp := range append(encrypt(t, config, 3), encrypt(t, config, 3)...) {
		sequence++
		if got, iv := uint64(be.Uint32(esp[4:])), be.Uint64(esp[8:]); got != sequence || iv-ivOffset <= released {
			t.Errorf("a packet has the sequence number %d and the IV %d; want %d, and an IV that the release has not used", got, iv, sequence)
		}
		if inner, err := aead.Open(nil, slices.Concat(salt, esp[8:16]), esp[16:], esp[:8]); err != nil || !bytes.Contains(inner, []byte("outbound")) {
			t.Errorf("packet %d does not decrypt: %v", sequence, err)
		}
	}
}

// sendESP has the tunnel's peer send a packet with each sequence number. The
// UDP payload inside is that number in decimal.
func sendESP(t *testing.T, peer *lab.Host, numbers ...uint64) {
	var conn net.Conn
	check(t, peer.Do(func() (err error) {
		conn, err = net.Dial("ip4:50", "198.18.1.1")
		return err
	}))
	defer conn.Close()
	aead, salt := gcm(t, inKey)
	for _, n := range numbers {
		inner, padding := udpFrame("198.19.0.2:1000", "198.18.0.2:9000", fmt.Sprint(n))[ethernetLen:], byte(0)
		for len(inner)%4 != 2 {
			padding++
			inner = append(inner, padding)
		}
		const nextHeaderIPv4 = 4
		header, iv := be.AppendUint32(be.AppendUint32(nil, inSPI), uint32(n)), be.AppendUint64(nil, n)
		_, err := conn.Write(aead.Seal(slices.Concat(header, iv), slices.Concat(salt, iv), append(inner, padding, nextHeaderIPv4), header))
		check(t, err)
	}
}

// Only a running router keeps inbound state, since a capture may be decrypted
// any number of times.
func TestReleasedInboundStateRefusesReplays(t *testing.T) {
	line := newLine(t)
	sh(t, line.Router, "ip route add 198.19.0.0/24 via 198.18.1.2; ping -c1 -W5 198.18.0.2; ping -c1 -W5 198.18.1.2")
	receiver, err := line.Left.ListenUDP(netip.AddrPortFrom(lab.Left4, 9000))
	check(t, err)
	defer receiver.Close()
	r := startRouter(t, line, upgradedHost(t))

	last, _ := stored(t, "in")
	replays := []uint64{1, last - 1, last}
	sendESP(t, line.Right, append(replays, last+1)...)
	check(t, receiver.SetReadDeadline(time.Now().Add(10*time.Second)))
	payload := make([]byte, 100)
	n, err := receiver.Read(payload)
	if err != nil || string(payload[:n]) != fmt.Sprint(last+1) {
		t.Fatalf("the first packet to get through is %q (%v); want %d", payload[:n], err, last+1)
	}
	labtest.Eventually(t, 5*time.Second, func() error {
		var status struct{ Dropped map[string]int }
		check(t, json.Unmarshal(r.ask(t, "status"), &status))
		if n := status.Dropped["esp_replay"]; n != len(replays) {
			return fmt.Errorf("%d packets were dropped as replays; want %d", n, len(replays))
		}
		return nil
	})
}
