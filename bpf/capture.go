package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
)

// Capture turns packets that Linux is about to send aside to a Tap. It is for braid's
// own router, and for one goroutine at a time.
type Capture struct {
	objects  captureObjects
	tap      uint32
	outbound table[steerAssociation, uint8]
	resealed map[int]link.Link
}

// NewCapture loads the programs, and attaches them nowhere.
func (h *Host) NewCapture(tap *Tap) (*Capture, error) {
	c := &Capture{tap: uint32(tap.index), resealed: map[int]link.Link{}}
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{"networks": h.shared["networks"]}}
	if err := loadCaptureObjects(&c.objects, &options); err != nil {
		return nil, fmt.Errorf("load the programs that capture the host's own traffic: %w", err)
	}
	c.outbound.Map = c.objects.Outbound
	own(c.objects.BraidReseal)
	return c, nil
}

// own keeps braid from taking a tcx program for another's.
func own(program *ebpf.Program) {
	if info, err := program.Info(); err == nil {
		id, _ := info.ID()
		steering.Own(uint32(id))
	}
}

func (c *Capture) watch(index int, id uint16) error {
	return c.objects.Watched.Put(uint32(index), captureWatched{Tap: c.tap, Id: uint32(id)})
}

// Encrypted captures the packets of the Outbound associations on a link, and tags
// them with id, until Close. Before Linux 6.6 the error is errors.ErrUnsupported.
func (c *Capture) Encrypted(index int, id uint16) error {
	if err := c.watch(index, id); err != nil {
		return err
	}
	attached, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: c.objects.BraidReseal, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
	if errors.Is(err, link.ErrNotSupported) {
		return errors.ErrUnsupported
	} else if err != nil {
		return err
	}
	c.resealed[index] = attached
	return nil
}

// Outbound says which of Linux's associations are captured.
func (c *Capture) Outbound(all []steering.Association) error {
	return c.outbound.become(associationKeys(all))
}

// Forget is for a link that is gone.
func (c *Capture) Forget(index int) {
	if attached := c.resealed[index]; attached != nil {
		_ = attached.Close()
		delete(c.resealed, index)
	}
	_ = c.objects.Watched.Delete(uint32(index))
}

// Close detaches what Encrypted has attached.
func (c *Capture) Close() (err error) {
	for _, attached := range c.resealed {
		err = errors.Join(err, attached.Close())
	}
	return errors.Join(err, c.objects.Close())
}

const ownName = "braid_own"

// Cleartext captures what belongs in the config's tunnels on a link, and tags it with id.
// The filter stays when braid ends, and then drops that traffic until ReleaseCleartext.
func (c *Capture) Cleartext(index int, id uint16) error {
	if err := errors.Join(c.watch(index, id), addClsact(index)); err != nil {
		return err
	}
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Handle: 0xb1d, Protocol: unix.ETH_P_ALL},
		Fd:          c.objects.BraidOwn.FD(), Name: ownName, DirectAction: true,
	}
	// A priority that has filters of another kind takes none of this.
	const priorities = 16
	var err error
	for filter.Priority = 1; filter.Priority <= priorities; filter.Priority++ {
		if err = netlink.FilterReplace(filter); !errors.Is(err, unix.EINVAL) {
			break
		}
	}
	return err
}

// ReleaseCleartext removes the filter of Cleartext from a link, whichever braid has added it.
func ReleaseCleartext(device netlink.Link) error {
	filters, _ := netlink.FilterList(device, netlink.HANDLE_MIN_EGRESS)
	at := slices.IndexFunc(filters, func(f netlink.Filter) bool {
		program, ok := f.(*netlink.BpfFilter)
		return ok && program.Name == ownName
	})
	if at < 0 {
		return nil
	}
	if err := netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: *filters[at].Attrs(), FilterType: "bpf"}); err != nil {
		return fmt.Errorf("remove the tc filter %s from %s: %w", ownName, device.Attrs().Name, err)
	}
	return nil
}

func addClsact(index int) error {
	qdisc := netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	err := netlink.QdiscAdd(&netlink.GenericQdisc{QdiscAttrs: qdisc, QdiscType: "clsact"})
	if errors.Is(err, unix.EEXIST) {
		// An ingress qdisc has the same place, and would take an egress filter for its own.
		all, _ := netlink.QdiscList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}})
		if slices.ContainsFunc(all, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
			return nil
		}
		return errors.New("it has an ingress qdisc; replace that with a clsact qdisc, which takes the same filters")
	} else if err != nil {
		return fmt.Errorf("add a clsact qdisc, which needs CONFIG_NET_SCH_INGRESS: %w", err)
	}
	return nil
}
