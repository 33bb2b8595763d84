package dataplane

import (
	"fmt"
	"slices"

	"braid/packet"
)

// maxSubclasses is what the reorder buffer has room for.
const maxSubclasses = 1 << 15

// account is a class or a subclass, as metrics and traces show it.
type account struct {
	name  string
	class uint8
	// listed is false for a class that is shared, and for a number that no class has.
	listed   bool
	counters *classCounters
}

// openAccounts returns an account for each number of a class, and then one for
// each subclass. A name that the old program has too keeps its counters.
func openAccounts(classes []Class, old *program) ([]account, error) {
	accounts := make([]account, maxClasses)
	for c, class := range classes {
		accounts[c] = account{name: class.Name, class: uint8(c), listed: len(class.Subclasses) == 0}
		for _, name := range class.Subclasses {
			accounts = append(accounts, account{name: name, class: uint8(c), listed: true})
		}
	}
	if n := len(accounts) - maxClasses; n >= maxSubclasses {
		return nil, fmt.Errorf("%d subclasses; give fewer than %d", n, maxSubclasses)
	}
	kept := map[string]*classCounters{}
	if old != nil {
		for _, a := range slices.Backward(old.accounts) {
			if a.listed {
				kept[a.name] = a.counters
			}
		}
	}
	for i := range accounts {
		if a := &accounts[i]; a.listed && kept[a.name] != nil {
			a.counters = kept[a.name]
		} else {
			a.counters = new(classCounters)
		}
	}
	return accounts, nil
}

// accountOf also takes a packet that has waited in the transmitter since before a reload.
func (prog *program) accountOf(p *packet.Packet) *account {
	if i := maxClasses - 1 + int(p.Subclass); p.Subclass != 0 && i < len(prog.accounts) {
		return &prog.accounts[i]
	}
	return &prog.accounts[p.Class%maxClasses]
}
