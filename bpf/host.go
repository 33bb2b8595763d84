package bpf

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf"

	"braid/internal/base/steering"
)

// Host is what the XDP programs of all ports know of the host. Any goroutine may use it.
type Host struct {
	spec   *ebpf.CollectionSpec
	shared map[string]*ebpf.Map

	mu           sync.Mutex
	settings     steerSettings
	links        table[steerLinkKey, steerLink]
	tunnels      table[[4]byte, uint8]
	associations table[steerAssociation, uint8]
	networks     table[steerNetwork, uint8]
}

// NewHost creates the shared maps.
func NewHost() (*Host, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	h := &Host{spec: spec, shared: map[string]*ebpf.Map{}}
	for _, name := range []string{"settings", "links", "locals", "tunnels", "associations", "networks"} {
		if h.shared[name], err = ebpf.NewMap(spec.Maps[name]); err != nil {
			return nil, errors.Join(fmt.Errorf("create a BPF map: %w", err), h.Close())
		}
	}
	h.links.Map, h.tunnels.Map = h.shared["links"], h.shared["tunnels"]
	h.associations.Map, h.networks.Map = h.shared["associations"], h.shared["networks"]
	return h, nil
}

// Close releases the maps. Programs that are still attached keep them.
func (h *Host) Close() (err error) {
	for _, m := range h.shared {
		err = errors.Join(err, m.Close())
	}
	return err
}

// SetLocal says whether packets to addr are the host's own.
func (h *Host) SetLocal(addr netip.Addr, local bool) error { return h.SetLocalIn(0, addr, local) }

// SetLocalIn is SetLocal for the packets that arrive in the VRF with the given table.
func (h *Host) SetLocalIn(vrf uint32, addr netip.Addr, local bool) error {
	key := steerAddress{Words: words(addr), IsV4: uint32(flag(addr.Is4())), Vrf: vrf}
	if local {
		return h.shared["locals"].Put(key, uint8(1))
	}
	if err := h.shared["locals"].Delete(key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// SetTunnels says which ESP packets to the host are steered, by their SPI.
func (h *Host) SetTunnels(spis []uint32) error {
	wanted := make(map[[4]byte]uint8, len(spis))
	for _, spi := range spis {
		wanted[[4]byte(binary.BigEndian.AppendUint32(nil, spi))] = 1
	}
	return h.change(func() error { return h.tunnels.become(wanted) })
}

// Follow tells the programs of a change in the host. It is for braid's own router.
func (h *Host) Follow(news steering.News) error {
	return h.change(func() error {
		switch news := news.(type) {
		case steering.Links:
			return h.setLinks(news)
		case steering.Networks:
			return h.setNetworks(news)
		case steering.Inbound:
			h.settings.Associations = flag(len(news) > 0)
			return h.associations.become(associationKeys(news))
		case steering.NAT:
			h.settings.Nat = flag(bool(news))
		}
		return nil
	})
}

func (h *Host) change(f func() error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return errors.Join(f(), h.shared["settings"].Put(uint32(0), &h.settings))
}

func (h *Host) setLinks(links steering.Links) error {
	wanted := make(map[steerLinkKey]steerLink, len(links))
	h.settings.Links = 0
	for _, l := range links {
		key := steerLinkKey{Port: uint32(l.Port), Mac: l.MAC}
		for i := range key.Tags {
			key.Tags[i] = binary.NativeEndian.Uint32(l.Tags[4*i:])
		}
		wanted[key] = steerLink{Vrf: l.VRF, Uplink: uint32(flag(l.Uplink))}
		h.settings.Links |= flag(l.VRF != 0 || l.Uplink)
	}
	return h.links.become(wanted)
}

func (h *Host) setNetworks(n steering.Networks) error {
	wanted := map[steerNetwork]uint8{}
	// In the order of enum role.
	for role, prefixes := range [][]netip.Prefix{n.Local, n.Remote, n.Peers, n.Endpoints} {
		for _, p := range prefixes {
			const roleBits = 32
			bits := roleBits + 128 - p.Addr().BitLen() + p.Bits()
			wanted[steerNetwork{Bits: uint32(bits), Role: uint16(role), IsV4: uint16(flag(p.Addr().Is4())), Words: words(p.Addr())}] = 1
		}
	}
	h.settings.Networks = flag(len(wanted) > 0)
	return h.networks.become(wanted)
}

func associationKeys(all []steering.Association) map[steerAssociation]uint8 {
	be := binary.BigEndian
	keys := make(map[steerAssociation]uint8, len(all))
	for _, a := range all {
		keys[steerAssociation{Spi: ne.Uint32(be.AppendUint32(nil, a.SPI)), Port: ne.Uint16(be.AppendUint16(nil, a.Port))}] = 1
	}
	return keys
}

func words(addr netip.Addr) (w [4]uint32) {
	b := addr.As16()
	for i := range w {
		w[i] = binary.NativeEndian.Uint32(b[4*i:])
	}
	return w
}

// table is a map of the kernel's, with a copy of what it holds.
type table[K, V comparable] struct {
	*ebpf.Map
	held map[K]V
}

// become takes wanted over. It adds before it removes.
func (t *table[K, V]) become(wanted map[K]V) (err error) {
	for key, value := range wanted {
		if old, ok := t.held[key]; !ok || old != value {
			if failed := t.Put(key, value); failed != nil {
				delete(wanted, key)
				err = cmp.Or(err, failed)
			}
		}
	}
	for key := range t.held {
		if _, ok := wanted[key]; !ok {
			err = cmp.Or(err, t.Delete(key))
		}
	}
	t.held = wanted
	return err
}
