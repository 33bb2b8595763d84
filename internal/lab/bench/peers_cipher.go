package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"braid/internal/base/gcm"
)

// cipherBurst is the number of packets that each side works on at a time.
const cipherBurst = 32

var cryptoPerf = dpdkProgram{name: "ipsec-mb", packages: "dpdk-dev and librte-crypto-ipsec-mb23", command: "dpdk-test-crypto-perf"}

func seal1400(ctx context.Context, l load) ([]Result, error) {
	return cipherWork{size: 1400}.compare(ctx, l, Result{Name: "seal-1400", Target: 0.8})
}

func open1400(ctx context.Context, l load) ([]Result, error) {
	return cipherWork{size: 1400, open: true}.compare(ctx, l, Result{Name: "open-1400", Target: 0.8})
}

func seal64(ctx context.Context, l load) ([]Result, error) {
	return cipherWork{size: 64}.compare(ctx, l, Result{Name: "seal-64"})
}

// cipherWork is AES-256-GCM in place, under one key, with 12 bytes of additional data.
type cipherWork struct {
	size int
	open bool
}

func (w cipherWork) compare(ctx context.Context, l load, r Result) ([]Result, error) {
	r.What, r.Baseline = fmt.Sprintf("AES-256-GCM, %d bytes, %s; the peer is called through DPDK", w.size, gcm.Path()), cryptoPerf.name
	peer := func(ctx context.Context) (float64, error) { return w.ipsecMB(ctx, l.cfg.CPUs) }
	return compare(ctx, r, pinned(l.cfg.CPUs[1], w.braid), peer)
}

// braid seals a burst and opens it again, since only a sealed packet can be
// opened, and counts the time of the half that is asked for.
func (w cipherWork) braid() (float64, error) {
	key, err := gcm.New(make([]byte, 32))
	if err != nil {
		return 0, err
	}
	var bufs [cipherBurst][]byte
	for i := range bufs {
		bufs[i] = make([]byte, w.size+16)
	}
	var nonce, aad [12]byte
	number := func(seq int) {
		binary.BigEndian.PutUint64(nonce[4:], uint64(seq))
		binary.BigEndian.PutUint64(aad[4:], uint64(seq))
	}
	var packets int
	var spent time.Duration
	for start := time.Now(); spent < duration; packets += len(bufs) {
		began := time.Since(start)
		for i, buf := range bufs {
			number(packets + i)
			key.Seal(&nonce, aad[:], buf)
		}
		if w.open {
			began = time.Since(start)
			for i, buf := range bufs {
				if number(packets + i); !key.Open(&nonce, aad[:], buf) {
					return 0, errors.New("a sealed packet did not open")
				}
			}
		}
		spent += time.Since(start) - began
	}
	return float64(packets) / spent.Seconds(), nil
}

// cryptoPerfRow matches seven counts, and then millions of packets a second.
var cryptoPerfRow = regexp.MustCompile(`(?m)^(?:\d+,){7}(\d+\.\d+),`)

func (w cipherWork) ipsecMB(ctx context.Context, cpus []int) (float64, error) {
	operation := "encrypt"
	if w.open {
		operation = "decrypt"
	}
	output, err := cryptoPerf.run(ctx, fmt.Sprintf(`--lcores 0@%d,1@%d --vdev crypto_aesni_gcm --
		--ptest throughput --devtype crypto_aesni_gcm --optype aead --aead-algo aes-gcm --aead-op %s
		--aead-key-sz 32 --aead-iv-sz 12 --aead-aad-sz 12 --digest-sz 16
		--total-ops 2000000 --burst-sz %d --buffer-sz %d --silent --csv-friendly`, cpus[0], cpus[1], operation, cipherBurst, w.size), nil)
	if err != nil {
		return 0, err
	}
	row := cryptoPerfRow.FindStringSubmatch(output)
	if row == nil {
		return 0, fmt.Errorf("%s gave no rate:\n%s", cryptoPerf.command, output)
	}
	millions, err := strconv.ParseFloat(row[1], 64)
	return millions * 1e6, err
}
