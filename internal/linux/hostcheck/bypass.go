package hostcheck

import "fmt"

// Bypassed lists what Linux does to forwarded traffic that braid can neither follow
// nor narrow down: tc on the ports, and legacy iptables.
func Bypassed(ports []string) ([]string, error) {
	all, err := tcOnPorts(ports)
	if err != nil {
		return nil, fmt.Errorf("read the host's qdiscs and filters: %w", err)
	}
	legacy, err := LegacyChains()
	return append(all, legacy...), err
}
