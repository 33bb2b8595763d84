package hostcheck

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"braid/internal/base/steering"
)

// queuesOnly are the qdiscs that neither shape nor drop while the link keeps up.
var queuesOnly = []string{
	"noqueue", "noop", "mq", "pfifo_fast", "pfifo", "bfifo", "pfifo_head_drop", "prio", "sfq", "sfb", "red", "codel", "fq_codel", "pie", "fq_pie", "fq",
}

// tcUse says what tc does on one device, in each direction. It is empty for nothing.
type tcUse struct{ in, out string }

// findTC marks the interfaces whose packets meet a filter or a shaper on any of their devices.
func findTC(all []Interface) error {
	qdiscs, err := netlink.QdiscList(nil)
	if err != nil {
		return fmt.Errorf("list the qdiscs: %w", err)
	}
	byDevice, members := map[int][]netlink.Qdisc{}, map[int][]netlink.Link{}
	for _, q := range qdiscs {
		byDevice[q.Attrs().LinkIndex] = append(byDevice[q.Attrs().LinkIndex], q)
	}
	for _, i := range all {
		members[i.Attrs().MasterIndex] = append(members[i.Attrs().MasterIndex], i.Link)
	}
	known := map[int]tcUse{}
	for n := range all {
		i := &all[n]
		devices := slices.Clone(i.Lower)
		switch {
		case i.Type() == "xfrm":
			devices = []netlink.Link{i.Link}
		case !i.Carried():
			continue
		default:
			devices = append(devices, members[i.Lower[len(i.Lower)-1].Attrs().Index]...)
		}
		if i.VRF != nil {
			devices = append(devices, i.VRF)
		}
		for _, device := range devices {
			index := device.Attrs().Index
			if _, ok := known[index]; !ok {
				known[index] = tcOn(device, byDevice[index])
			}
			i.Receives, i.Sends = cmp.Or(known[index].in, i.Receives), cmp.Or(known[index].out, i.Sends)
		}
	}
	return nil
}

func tcOn(device netlink.Link, qdiscs []netlink.Qdisc) (use tcUse) {
	name := device.Attrs().Name
	filter := func(direction string, parent uint32) string {
		filters, err := settled(func() ([]tcFilter, error) { return filtersOn(device, parent) })
		if err != nil || slices.ContainsFunc(filters, isForeignFilter) {
			return "tc " + direction + " filter on " + name
		}
		return ""
	}
	for _, q := range qdiscs {
		fq, _ := q.(*netlink.Fq)
		switch a := q.Attrs(); {
		case a.Parent == netlink.HANDLE_CLSACT:
			if use.in = filter("ingress", netlink.HANDLE_MIN_INGRESS); q.Type() == "clsact" {
				use.out = cmp.Or(use.out, filter("egress", netlink.HANDLE_MIN_EGRESS))
			}
		case a.Handle == 0: // the kernel's default
		case !slices.Contains(queuesOnly, q.Type()) || fq != nil && fq.FlowMaxRate != 0 && fq.FlowMaxRate != math.MaxUint32:
			use.out = "tc qdisc " + q.Type() + " on " + name
		default:
			use.out = cmp.Or(use.out, filter("egress", a.Handle))
		}
	}
	if hasForeignProgram(device, ebpf.AttachTCXIngress) {
		use.in = "tc ingress program on " + name
	}
	if hasForeignProgram(device, ebpf.AttachTCXEgress) {
		use.out = "tc egress program on " + name
	}
	return use
}

func hasForeignProgram(device netlink.Link, hook ebpf.AttachType) bool {
	found, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: hook})
	// Linux before 6.6 has no such hook.
	return err == nil && slices.ContainsFunc(found.Programs, func(p link.AttachedProgram) bool {
		if steering.IsOwn(uint32(p.ID)) {
			return false
		}
		program, err := ebpf.NewProgramFromID(p.ID)
		if err != nil {
			return true
		}
		defer program.Close()
		info, err := program.Info()
		return err != nil || !strings.HasPrefix(info.Name, ownPrefix)
	})
}

// ownPrefix starts the names of braid's programs.
const ownPrefix = "braid_"

func isForeignFilter(f tcFilter) bool { return !strings.HasPrefix(f.program, ownPrefix) }

// tcFilter has the name of a filter's BPF program, if it has one.
type tcFilter struct{ program string }

// filtersOn reads the dump itself, since the library leaves out the kinds of filter that it does not know.
func filtersOn(device netlink.Link, parent uint32) (filters []tcFilter, _ error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETTFILTER, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(device.Attrs().Index), Parent: parent})
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER)
	for _, m := range messages {
		// Each priority has an entry of its own, without a handle, before its filters.
		if len(m) < nl.SizeofTcMsg || nl.DeserializeTcMsg(m).Handle == 0 {
			continue
		}
		var f tcFilter
		if attrs, _ := nl.ParseRouteAttrAsMap(m[nl.SizeofTcMsg:]); unix.ByteSliceToString(attrs[nl.TCA_KIND].Value) == "bpf" {
			options, _ := nl.ParseRouteAttrAsMap(attrs[nl.TCA_OPTIONS].Value)
			f.program = unix.ByteSliceToString(options[nl.TCA_BPF_NAME].Value)
		}
		filters = append(filters, f)
	}
	return filters, err
}

// tcOnPorts lists what tc does to the traffic of the ports themselves.
func tcOnPorts(ports []string) (found []string, _ error) {
	all, err := settled(func() ([]Interface, error) { return Interfaces(ports, true) })
	for _, i := range all {
		if len(i.Lower) == 1 && i.Carried() {
			found = append(found, i.Receives, i.Sends)
		}
	}
	return slices.DeleteFunc(found, func(what string) bool { return what == "" }), err
}
