package hostcheck

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"braid/internal/linux/xsk"
)

var bondModes = []netlink.BondMode{netlink.BOND_MODE_ACTIVE_BACKUP, netlink.BOND_MODE_802_3AD, netlink.BOND_MODE_BALANCE_XOR}

// Member is a device on which a port's frames come and go.
type Member struct {
	netlink.Link
	// Receives says that Linux accepts frames from it, and Sends that Linux would send on it.
	Receives, Sends bool
}

// HasCarrier reports whether a device is up and has a link.
func HasCarrier(link netlink.Link) bool {
	const both = unix.IFF_UP | unix.IFF_LOWER_UP
	return link.Attrs().RawFlags&both == both
}

// Members returns the present members of a bond, and for any other port the port itself.
func Members(port netlink.Link) ([]Member, error) {
	bond, ok := port.(*netlink.Bond)
	if !ok {
		return []Member{{Link: port, Receives: true, Sends: HasCarrier(port)}}, nil
	}
	// The kernel filters, as a host may have thousands of links.
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	request.AddData(nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(bond.Index))))
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	for try := 0; try < 10 && errors.Is(err, netlink.ErrDumpInterrupted); try++ {
		messages, err = request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	}
	if err != nil {
		return nil, fmt.Errorf("port %s: list the bond's members: %w", bond.Name, err)
	}
	var members []Member
	for _, message := range messages {
		link, err := netlink.LinkDeserialize(nil, message)
		if err != nil {
			return nil, fmt.Errorf("port %s: read a member of the bond: %w", bond.Name, err)
		}
		if state, ok := link.Attrs().Slave.(*netlink.BondSlave); ok {
			members = append(members, memberOf(bond, link, state))
		}
	}
	return members, nil
}

// memberOf follows bond_handle_frame and bond_slave_can_tx in Linux. LACP and the
// link monitors act through the state: a member that they have not chosen is a backup.
func memberOf(bond *netlink.Bond, link netlink.Link, state *netlink.BondSlave) Member {
	up, active := bond.RawFlags&unix.IFF_UP != 0, state.State == netlink.BondStateActive
	return Member{
		Link:     link,
		Receives: up && (active || bond.AllSlavesActive == 1 || bond.Mode == netlink.BOND_MODE_BALANCE_XOR),
		Sends:    up && active && HasCarrier(link) && (state.MiiStatus == netlink.BondLinkUp || bond.Mode == netlink.BOND_MODE_ACTIVE_BACKUP),
	}
}

// Places returns the number of queues of each device that a port has frames
// for. Those of its members come first. A bond also has a place for one more like
// the largest, and at least four in all.
func Places(port netlink.Link, members []Member) (queues []int) {
	largest := 1
	for _, m := range members {
		n := min(Queues(m), xsk.MaxQueues)
		queues, largest = append(queues, n), max(largest, n)
	}
	if port.Type() == "bond" {
		for queues = append(queues, largest); len(queues) < 4; {
			queues = append(queues, 1)
		}
	}
	return queues
}
