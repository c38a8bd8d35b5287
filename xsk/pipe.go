package xsk

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/netdump"
)

// vethRing is the number of packets that can wait inside a veth.
const vethRing = 256

// PipeSendQueue is the SendQueue that a pipe's far end has for its socket.
const PipeSendQueue = 1

// Pipe is a veth pair that carries packets from the network stack to a socket.
// XDP runs before netfilter, so no rule can name a socket; but a packet sent
// out of the near end meets the XDP program of the far end, whole and with its
// checksum done. What the socket transmits arrives at the near end.
type Pipe struct {
	Near, Far int // interface indexes
	// Room is the number of packets that can be on their way to the far end.
	Room int
	mtu  int
	// carrierDowns is the near end's count when the pipe was made.
	carrierDowns uint32
	// A qdisc that is replaced counts from 0 again.
	qdiscDrops     uint64
	lastQdiscDrops uint32
}

// PipeOptions describe a Pipe.
type PipeOptions struct {
	Name    string // of the near end; the far end's has an x added
	MTU     int
	Backlog int // packets that may wait, where the kernel can queue them
	Program int // the descriptor of the far end's XDP program
}

// NewPipe makes a pipe. It stays until Close, even if the process dies.
func NewPipe(o PipeOptions) (*Pipe, error) {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.MTU = o.Name, o.Name+"x", o.MTU
	veth.NumTxQueues, veth.NumRxQueues = 1, 1
	veth.PeerNumTxQueues, veth.PeerNumRxQueues = PipeSendQueue+1, 1
	// Fixed addresses keep udev from changing them under us.
	veth.HardwareAddr, veth.PeerHardwareAddr = net.HardwareAddr{2, 0xA1, 0x7A, 0, 0, 1}, net.HardwareAddr{2, 0xA1, 0x7A, 0, 0, 2}
	if err := netlink.LinkAdd(veth); err != nil {
		return nil, fmt.Errorf("create the veth pair %s (this needs CONFIG_VETH): %w", o.Name, err)
	}
	p := &Pipe{Near: veth.Index, Room: vethRing, mtu: o.MTU}
	if err := p.setUp(veth, o); err != nil {
		return nil, errors.Join(fmt.Errorf("set up %s: %w", o.Name, err), p.Close())
	}
	return p, nil
}

func (p *Pipe) setUp(near *netlink.Veth, o PipeOptions) error {
	far, err := netlink.LinkByName(near.PeerName)
	if err != nil {
		return err
	}
	p.Far = far.Attrs().Index
	for _, off := range []uint32{unix.ETHTOOL_STSO, unix.ETHTOOL_SGSO, unix.ETHTOOL_SSG, unix.ETHTOOL_STXCSUM} {
		if err := ethtool(o.Name, []uint32{off, 0}); err != nil {
			return fmt.Errorf("turn off offloads: %w", err)
		}
	}
	if vethPushesBack() {
		fifo := &netlink.GenericQdisc{QdiscType: "pfifo", QdiscAttrs: netlink.QdiscAttrs{LinkIndex: p.Near, Parent: netlink.HANDLE_ROOT}}
		if netlink.LinkSetTxQLen(near, o.Backlog) == nil && netlink.QdiscReplace(fifo) == nil {
			p.Room = o.Backlog
		}
	}
	// Generic XDP would never see a packet that netfilter has forwarded.
	if err := netlink.LinkSetXdpFdWithFlags(far, o.Program, unix.XDP_FLAGS_DRV_MODE); err != nil {
		return fmt.Errorf("attach XDP: %w", err)
	}
	for _, end := range []netlink.Link{near, far} {
		// /proc/sys may be read-only. Without an address, IPv6 is idle there anyway.
		const noAddress = 1 // IN6_ADDR_GEN_MODE_NONE
		_ = netlink.LinkSetIP6AddrGenMode(end, noAddress)
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+end.Attrs().Name+"/disable_ipv6", []byte("1"), 0)
		if err := errors.Join(netlink.LinkSetARPOff(end), netlink.LinkSetUp(end)); err != nil {
			return err
		}
	}
	_, p.carrierDowns, err = readLink(p.Near)
	return err
}

// readLink returns a link, and how often it has lost its carrier, which package netlink leaves out.
func readLink(index int) (link netlink.Link, carrierDowns uint32, err error) {
	request, header := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_ACK), nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	request.AddData(header)
	answers, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil {
		return nil, 0, err
	}
	if len(answers) != 1 {
		return nil, 0, fmt.Errorf("the kernel gave %d answers about one link", len(answers))
	}
	attrs, err := nl.ParseRouteAttr(answers[0][unix.SizeofIfInfomsg:])
	if err != nil {
		return nil, 0, err
	}
	for _, a := range attrs {
		if a.Attr.Type == unix.IFLA_CARRIER_DOWN_COUNT {
			carrierDowns = binary.NativeEndian.Uint32(a.Value)
		}
	}
	link, err = netlink.LinkDeserialize(nil, answers[0])
	return link, carrierDowns, err
}

// vethPushesBack reports whether a full veth holds packets in its qdisc
// (Linux 6.16) instead of dropping them. Nothing but the version tells.
func vethPushesBack() bool {
	var name unix.Utsname
	var major, minor int
	if unix.Uname(&name) != nil {
		return false
	}
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return err == nil && (major > 6 || major == 6 && minor >= 16)
}

// Check returns the number of packets lost before the far end, or an error if
// the pipe is no longer as it was made, or its counters cannot be read.
func (p *Pipe) Check() (drops uint64, err error) {
	for _, index := range []int{p.Near, p.Far} {
		end, downs, err := readLink(index)
		if err != nil {
			return 0, fmt.Errorf("its veth is gone: %w", err)
		}
		a := end.Attrs()
		switch {
		case a.Flags&net.FlagUp == 0 || a.MTU != p.mtu:
			return 0, fmt.Errorf("%s was set down, or its MTU changed", a.Name)
		case index == p.Near && downs != p.carrierDowns:
			// Older kernels do not count what a link drops while it is down.
			return 0, fmt.Errorf("%s was down for a while", a.Name)
		case index == p.Far && (a.Xdp == nil || !a.Xdp.Attached):
			return 0, fmt.Errorf("%s lost its XDP program", a.Name)
		case index == p.Near && a.Statistics != nil:
			drops = a.Statistics.TxDropped
		}
	}
	queued, err := p.readQdiscDrops()
	if err != nil {
		return 0, fmt.Errorf("the drops of its qdisc cannot be read: %w", err)
	}
	if queued < p.lastQdiscDrops {
		p.lastQdiscDrops = 0
	}
	p.qdiscDrops, p.lastQdiscDrops = p.qdiscDrops+uint64(queued-p.lastQdiscDrops), queued
	return drops + p.qdiscDrops, nil
}

// readQdiscDrops returns the counter of the near end's root qdisc.
func (p *Pipe) readQdiscDrops() (drops uint32, err error) {
	// The kernel lists the qdiscs of all links, and can skip one without a word while other links come and go.
	const dumps = 5
	for range dumps {
		var qdiscs []netlink.Qdisc
		qdiscs, err = netdump.Qdiscs(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Index: p.Near}})
		for _, q := range qdiscs {
			if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
				return a.Statistics.Queue.Drops, nil
			}
		}
	}
	return 0, cmp.Or(err, errors.New("the kernel does not list it"))
}

// Close deletes the pipe, if it is still there.
func (p *Pipe) Close() error {
	err := netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Index: p.Near}})
	if errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}

// Queues returns the number of an interface's receive queues.
func Queues(name string) int {
	const rxCount, combinedCount = 5, 8 // in struct ethtool_channels
	channels := [9]uint32{unix.ETHTOOL_GCHANNELS}
	if ethtool(name, channels[:]) != nil {
		return 1
	}
	return max(int(channels[rxCount]+channels[combinedCount]), 1)
}
