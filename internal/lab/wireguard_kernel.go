package lab

import (
	"encoding/binary"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// configureKernel does what `wg set` does, in the caller's namespace.
func (e wireGuardEnd) configureKernel() error {
	family, err := netlink.GenlFamilyGet(unix.WG_GENL_NAME)
	if err != nil {
		return err
	}
	peers := nl.NewRtAttr(unix.WGDEVICE_A_PEERS|unix.NLA_F_NESTED, nil)
	peer := peers.AddRtAttr(unix.NLA_F_NESTED, nil)
	peer.AddRtAttr(unix.WGPEER_A_PUBLIC_KEY, e.peer.Bytes())
	peer.AddRtAttr(unix.WGPEER_A_ENDPOINT, e.sockaddr())
	allowed := peer.AddRtAttr(unix.WGPEER_A_ALLOWEDIPS|unix.NLA_F_NESTED, nil)
	for _, p := range wireGuardAllowed {
		one := allowed.AddRtAttr(unix.NLA_F_NESTED, nil)
		one.AddRtAttr(unix.WGALLOWEDIP_A_FAMILY, nl.Uint16Attr(uint16(nl.GetIPFamily(p.Addr().AsSlice()))))
		one.AddRtAttr(unix.WGALLOWEDIP_A_IPADDR, p.Addr().AsSlice())
		one.AddRtAttr(unix.WGALLOWEDIP_A_CIDR_MASK, nl.Uint8Attr(uint8(p.Bits())))
	}
	request := nl.NewNetlinkRequest(int(family.ID), unix.NLM_F_ACK)
	request.AddData(&nl.Genlmsg{Command: unix.WG_CMD_SET_DEVICE, Version: unix.WG_GENL_VERSION})
	request.AddData(nl.NewRtAttr(unix.WGDEVICE_A_IFNAME, nl.ZeroTerminated(e.name)))
	request.AddData(nl.NewRtAttr(unix.WGDEVICE_A_PRIVATE_KEY, e.key.Bytes()))
	request.AddData(nl.NewRtAttr(unix.WGDEVICE_A_LISTEN_PORT, nl.Uint16Attr(e.endpoint.Port())))
	request.AddData(peers)
	_, err = request.Execute(unix.NETLINK_GENERIC, 0)
	return err
}

// sockaddr returns the endpoint as a sockaddr_in or a sockaddr_in6.
func (e wireGuardEnd) sockaddr() []byte {
	addr := e.endpoint.Addr()
	b, at := make([]byte, unix.SizeofSockaddrInet6), 8
	if addr.Is4() {
		b, at = b[:unix.SizeofSockaddrInet4], 4
	}
	binary.NativeEndian.PutUint16(b, uint16(nl.GetIPFamily(addr.AsSlice())))
	binary.BigEndian.PutUint16(b[2:], e.endpoint.Port())
	copy(b[at:], addr.AsSlice())
	return b
}
