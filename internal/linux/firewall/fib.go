package firewall

import "golang.org/x/sys/unix"

// query returns the look-up of the packet's source, or of its destination.
func (w *walk) query(source bool, via *Device) Lookup {
	q := Lookup{To: w.tuple.Dst.Addr(), From: w.tuple.Src.Addr(), Protocol: w.tuple.Protocol, Via: via, At: w.in}
	if source {
		q.To, q.From = q.From, q.To
	}
	if w.in == nil || w.hook == postrouting {
		q.At = w.out
	}
	return q
}

func (w *walk) addressType(q Lookup) (kind uint8, known bool) {
	if w.routes == nil || w.tagged {
		return 0, false
	}
	w.usedRoutes = true
	return w.routes.AddressType(q)
}

func (w *walk) routeDevice(q Lookup) (index int, known bool) {
	if w.routes == nil || w.tagged {
		return 0, false
	}
	w.usedRoutes = true
	return w.routes.RouteDevice(q)
}

func fib(a attributes) step {
	to, result, flags := a.register(unix.NFTA_FIB_DREG), a.number(unix.NFTA_FIB_RESULT), a.number(unix.NFTA_FIB_FLAGS)
	size := 4
	if result == unix.NFT_FIB_RESULT_OIFNAME {
		size = 16
	}
	return func(w *walk) bool {
		var via *Device
		if flags&unix.NFTA_FIB_F_IIF != 0 {
			via = w.in
		} else if flags&unix.NFTA_FIB_F_OIF != 0 {
			via = w.out
		}
		q := w.query(flags&unix.NFTA_FIB_F_DADDR == 0, via)
		if result == unix.NFT_FIB_RESULT_ADDRTYPE {
			if kind, known := w.addressType(q); known {
				return w.set32(to, uint32(kind))
			}
		} else if index, known := w.routeDevice(q); known {
			switch {
			case flags&unix.NFTA_FIB_F_PRESENT != 0:
				return w.forget(to, size) && w.setAnswer(to, answerOf(index != 0))
			case result == unix.NFT_FIB_RESULT_OIF:
				return w.set32(to, uint32(index))
			case index == 0:
				return w.setName(to, "")
			case via != nil:
				return w.setName(to, via.Name)
			}
		}
		if w.survey == 0 {
			w.loaded = "a route that braid cannot look up"
		}
		return w.forget(to, size)
	}
}
