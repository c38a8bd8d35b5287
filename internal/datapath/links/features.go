package links

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"github.com/safchain/ethtool"
	vnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/loop"
)

// readOffloads finds whether the kernel may mark packets in place on an interface, and says why if not.
// Such a packet keeps its offloads, and the card must then cope with an extension header.
func readOffloads(link vnetlink.Link, info *loop.Link) (why string) {
	tool, err := ethtool.NewEthtool()
	var on map[string]bool
	if err == nil {
		defer tool.Close()
		driver, _ := tool.DriverName(info.Name) // many virtual interfaces have none
		info.Virtual = link.Type() != "device" || driver == "virtio_net" || driver == "vif"
		on, err = tool.Features(info.Name)
	}
	switch {
	case err != nil:
		why = "its offloads cannot be read: " + err.Error()
	case on["tx-checksum-ipv6"] && !on["tx-checksum-ip-generic"]:
		why = "its checksum offload may not allow for extension headers; `ethtool -K " + info.Name + " tx-checksum-ipv6 off` would lift that"
	}
	if info.KeepsInLoop, info.CutsBadly = why != "", CutsBadly(link); why == "" && info.CutsBadly {
		why = "unless a tunnel wraps them, the program behind it may damage their aggregates"
	}
	return why
}

// CutsBadly is true of a tun interface whose program cuts aggregates itself. wireguard-go, and those
// that derive from it, then leave the extension headers out of each segment's payload length.
func CutsBadly(link vnetlink.Link) bool {
	if link.Type() != "tuntap" || isEthernet(link) {
		return false
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return true
	}
	defer tool.Close()
	on, err := tool.Features(link.Attrs().Name)
	return err != nil || on["tx-tcp6-segmentation"] || on["tx-udp-segmentation"]
}

// From linux/netdev.h.
const (
	netdevGet                        = 1
	netdevIfindex, netdevXDPFeatures = 1, 3
	xdpTransmits                     = 1 << 2
)

// xdpFeatures asks the kernel which interfaces can transmit a frame that XDP redirects to them.
// The others drop it. A veth's answer changes with the settings of its peer.
type xdpFeatures struct {
	family  uint16
	conn    *netlink.Conn
	watcher *watcher
}

// openXDPFeatures fails before Linux 6.3.
func openXDPFeatures() (*xdpFeatures, error) {
	family, err := vnetlink.GenlFamilyGet("netdev")
	if err != nil {
		return nil, fmt.Errorf("ask for the interfaces' XDP features (this needs Linux 6.3): %w", err)
	}
	x := &xdpFeatures{family: family.ID}
	if x.conn, err = netlink.Dial(unix.NETLINK_GENERIC, nil); err != nil {
		return nil, err
	}
	if x.watcher, err = watchFamily(unix.NETLINK_GENERIC, 0); err != nil {
		return nil, errors.Join(err, x.conn.Close())
	}
	for _, group := range family.Groups {
		if group.Name == "mgmt" {
			err = x.watcher.conn.JoinGroup(group.ID)
		}
	}
	if err != nil {
		return nil, errors.Join(err, x.close())
	}
	return x, nil
}

// transmits is false where the answer is not known, and for a nil x.
func (x *xdpFeatures) transmits(index int) bool {
	if x == nil {
		return false
	}
	question, _ := netlink.MarshalAttributes([]netlink.Attribute{{Type: netdevIfindex, Data: binary.NativeEndian.AppendUint32(nil, uint32(index))}})
	answers, err := x.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(x.family), Flags: netlink.Request},
		Data:   append([]byte{netdevGet, 1, 0, 0}, question...),
	})
	if err != nil || len(answers) == 0 || len(answers[0].Data) < unix.GENL_HDRLEN {
		return false
	}
	d, err := netlink.NewAttributeDecoder(answers[0].Data[unix.GENL_HDRLEN:])
	for err == nil && d.Next() {
		if d.Type() == netdevXDPFeatures {
			return d.Uint64()&xdpTransmits != 0
		}
	}
	return false
}

// rung is nil for a nil x.
func (x *xdpFeatures) rung() <-chan struct{} {
	if x == nil {
		return nil
	}
	return x.watcher.rung
}

func (x *xdpFeatures) close() error {
	if x == nil {
		return nil
	}
	return errors.Join(x.conn.Close(), x.watcher.conn.Close())
}
