package starter

import (
	"net/netip"
	"slices"
)

// sides takes for core the VPNs that the flows leave by, or else the interfaces with a default route, or
// else those with an address, or else all. A router's other interfaces with an address are its edge.
func (m Machine) sides(flows []Flow, notCore []string) (core, edge []string) {
	names := func(keep func(Interface) bool) (kept []string) {
		for _, i := range m.Interfaces {
			if keep(i) && !slices.Contains(notCore, i.Name) {
				kept = append(kept, i.Name)
			}
		}
		return kept
	}
	four := m.goesByIPv4(flows)
	isDefault := func(i Interface) bool { return four && i.Default4 || !four && i.Default }
	isAddressed := func(i Interface) bool { return i.has(four) }
	isExit := func(i Interface) bool {
		return slices.ContainsFunc(flows, func(f Flow) bool { return f.exit == i.Name })
	}
	if core = names(isDefault); names(func(i Interface) bool { return i.Headerless && isExit(i) }) != nil {
		core = names(isExit)
	}
	if core != nil {
		router := four && m.Router4 || !four && m.Router
		return core, names(func(i Interface) bool {
			return router && isAddressed(i) && !isDefault(i) && !slices.Contains(core, i.Name)
		})
	}
	if core = names(isAddressed); core != nil {
		return core, nil
	}
	return names(func(Interface) bool { return true }), nil
}

// goesByIPv4 reports whether the guess follows IPv4: all the flows are of that version, or the machine has no other.
func (m Machine) goesByIPv4(flows []Flow) bool {
	return len(flows) > 0 && !slices.ContainsFunc(flows, func(f Flow) bool { return !f.four }) ||
		!slices.ContainsFunc(m.Interfaces, func(i Interface) bool { return i.Default || i.has(false) })
}

// has reports whether the interface has an address of a version.
func (i Interface) has(four bool) bool {
	return slices.ContainsFunc(i.Prefixes, func(p netip.Prefix) bool { return p.Addr().Is4() == four })
}
