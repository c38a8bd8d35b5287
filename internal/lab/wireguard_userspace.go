package lab

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"
)

// startUserspace runs wireguard-go on a new tun interface, which has offloads and goes when it stops.
func (e wireGuardEnd) startUserspace(n *Node) (stop func(), err error) {
	var iface tun.Device
	if err := n.Try(func() (err error) { iface, err = openTun(e.name); return err }); err != nil {
		return nil, err
	}
	favourSelf()
	d := device.NewDevice(fixedMTU{iface}, bindIn{conn.NewDefaultBind(), n}, device.NewLogger(device.LogLevelSilent, ""))
	settings := fmt.Sprintf("private_key=%x\nlisten_port=%d\npublic_key=%x\nendpoint=%v\n", e.key.Bytes(), e.endpoint.Port(), e.peer.Bytes(), e.endpoint)
	for _, p := range wireGuardAllowed {
		settings += fmt.Sprintf("allowed_ip=%v\n", p)
	}
	if err := errors.Join(d.IpcSet(settings), d.Up()); err != nil {
		d.Close()
		return nil, err
	}
	return d.Close, nil
}

// openTun leaves out wireguard-go's watch of the interface, whose goroutines would look in the wrong namespace.
func openTun(name string) (tun.Device, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	iface, _, err := tun.CreateUnmonitoredTUNFromFD(fd)
	return iface, err
}

// fixedMTU answers for the interface, which wireguard-go would look for outside the namespace. The MTU only limits its padding.
type fixedMTU struct{ tun.Device }

func (fixedMTU) MTU() (int, error) { return device.DefaultMTU, nil }

// bindIn opens wireguard-go's sockets in a node.
type bindIn struct {
	conn.Bind
	node *Node
}

func (b bindIn) Open(port uint16) (receivers []conn.ReceiveFunc, actual uint16, err error) {
	err = b.node.Try(func() (err error) { receivers, actual, err = b.Bind.Open(port); return err })
	return receivers, actual, err
}
