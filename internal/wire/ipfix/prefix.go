package ipfix

import (
	"errors"
	"net/netip"

	"github.com/altmark/altmark/internal/datapath/acl"
)

// prefixFields names the elements that carry one prefix of a match.
type prefixFields struct{ address, length element }

var (
	source6      = prefixFields{sourceIPv6Prefix, sourceIPv6PrefixLength}
	destination6 = prefixFields{destinationIPv6Prefix, destinationIPv6PrefixLength}
	source4      = prefixFields{sourceIPv4Prefix, sourceIPv4PrefixLength}
	destination4 = prefixFields{destinationIPv4Prefix, destinationIPv4PrefixLength}
)

// setPrefixes returns the template that has the elements of m's IP version.
func (r *row) setPrefixes(m *acl.Match) kind {
	k, src, dst := flowKind, source6, destination6
	if m.Is4() {
		k, src, dst = flow4Kind, source4, destination4
	}
	r.setPrefix(src, m.Src)
	r.setPrefix(dst, m.Dst)
	return k
}

func (r *row) setPrefix(f prefixFields, p netip.Prefix) {
	a := p.Addr().As16()
	if elements[f.address].typ == ipv4Address {
		r.num[f.address] = uint64(be.Uint32(a[12:]))
	} else {
		r.raw[f.address] = append(r.raw[f.address][:0], a[:]...)
	}
	r.num[f.length] = uint64(max(p.Bits(), 0))
}

// prefixes returns a match with just the prefixes of a record of template k.
func (r *row) prefixes(k kind) (acl.Match, error) {
	srcFields, dstFields := source6, destination6
	if k == flow4Kind {
		srcFields, dstFields = source4, destination4
	}
	src, errSrc := r.prefix(srcFields)
	dst, errDst := r.prefix(dstFields)
	return acl.Canonical(acl.Match{Src: src, Dst: dst}), errors.Join(errSrc, errDst)
}

func (r *row) prefix(f prefixFields) (netip.Prefix, error) {
	bits := int(r.num[f.length])
	if elements[f.address].typ == ipv6Address {
		return netip.AddrFrom16([16]byte(r.raw[f.address])).Prefix(bits)
	}
	var a [4]byte
	be.PutUint32(a[:], uint32(r.num[f.address]))
	return netip.AddrFrom4(a).Prefix(bits)
}
