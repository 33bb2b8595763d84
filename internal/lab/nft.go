package lab

import (
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// Nft applies an nftables script as one transaction.
func (h *Host) Nft(script string) error {
	cmd := exec.Command("nft", "-f", "-")
	cmd.Stdin = strings.NewReader(script + "\n")
	p, err := h.Run(cmd)
	if err != nil {
		return err
	}
	if err := p.Wait(time.Minute); err != nil {
		return fmt.Errorf("nft: %w: %s", err, strings.TrimSpace(p.Output()))
	}
	return nil
}
