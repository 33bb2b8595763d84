package router

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"braid/internal/base/span"
	"braid/internal/config"
	"braid/internal/stage/esp"
)

func TestThousandsOfLossesFitTheAnswerAndTheLog(t *testing.T) {
	var old config.Config
	for i := range 5000 {
		old.Tunnels = append(old.Tunnels, config.Tunnel{Tunnel: esp.Tunnel{Name: fmt.Sprint("spoke", i)}})
	}
	var log bytes.Buffer
	r := router{cfg: &config.Config{Tunnels: old.Tunnels[:1]}, log: slog.New(slog.NewTextHandler(&log, nil))}
	if answer := strings.Join(r.warnOfLosses(&old), "\n"); len(answer) > 2000 || !strings.Contains(answer, "removed tunnels: spoke1, ") || !strings.Contains(answer, "4899 more") {
		t.Errorf("the answer: %s", answer)
	}
	if names, lines := strings.Count(log.String(), "spoke"), strings.Count(log.String(), "\n"); names != 4999 || lines != 50 {
		t.Errorf("the log has %d names in %d lines", names, lines)
	}
}

func TestARangeBecomesPrefixes(t *testing.T) {
	got := prefixesOf(span.Span[netip.Addr]{From: netip.MustParseAddr("198.18.0.255"), To: netip.MustParseAddr("198.18.2.1")})
	if fmt.Sprint(got) != "[198.18.0.255/32 198.18.1.0/24 198.18.2.0/31]" {
		t.Error(got)
	}
}
