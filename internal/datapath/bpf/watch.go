package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/unsaved"
)

// Watch runs c/watch.c on netfilter's input and forward hooks, until it is closed or the process ends.
type Watch []io.Closer

// Close detaches it.
func (w Watch) Close() (err error) {
	for _, c := range w {
		err = errors.Join(err, c.Close())
	}
	return err
}

// AttachWatch attaches by netfilter links, or else by an nftables table.
func (p *Programs) AttachWatch() (Watch, error) {
	defer func() { p.kernelTypes = nil }() // nothing else needs them, and they take megabytes
	w, linkErr := p.watchBy(watchProgWatchNetfilter, attachLinks)
	if linkErr == nil {
		return w, nil
	}
	w, ruleErr := p.watchBy(watchProgWatchMatch, attachRules)
	if ruleErr != nil {
		return nil, fmt.Errorf("attach to netfilter (this needs CONFIG_NETFILTER_BPF_LINK and BTF, or CONFIG_NFT_COMPAT and CONFIG_NETFILTER_XT_MATCH_BPF): %w",
			errors.Join(linkErr, ruleErr))
	}
	return w, nil
}

// watchBy loads one program of watch.c, on the maps that the other programs have.
func (p *Programs) watchBy(name string, attach func(*ebpf.Program) (Watch, error)) (Watch, error) {
	spec, err := loadWatch()
	if err != nil {
		return nil, err
	}
	spec.Programs, spec.Variables = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}, nil
	o := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{}}
	for name, m := range spec.Maps {
		// Each object has its own constants.
		if shared := p.collection.Maps[name]; shared != nil && name != ".rodata" {
			m.MaxEntries, m.Contents, o.MapReplacements[name] = shared.MaxEntries(), nil, shared
		}
	}
	if name == watchProgWatchNetfilter {
		if err := features.HaveProgramType(ebpf.Netfilter); err != nil {
			return nil, err
		}
		// Left to itself, the loader reads the types of every kernel module too.
		if o.Programs.KernelTypes = p.kernelTypes; p.kernelTypes == nil {
			return nil, p.blind
		}
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, o)
	if err != nil {
		return nil, err
	}
	defer collection.Close()
	return attach(collection.Programs[name])
}

func attachLinks(program *ebpf.Program) (w Watch, err error) {
	for _, hook := range []link.NetfilterInetHook{link.NetfilterInetLocalIn, link.NetfilterInetForward} {
		var l link.Link
		// The first priority is reserved, and no two programs may have the same.
		for step := range int32(16) {
			l, err = link.AttachNetfilter(link.NetfilterOptions{
				Program: program, ProtocolFamily: link.NetfilterProtoIPv6, Hook: hook, Priority: math.MinInt32 + 1 + step,
			})
			if !errors.Is(err, unix.EBUSY) {
				break
			}
		}
		if err != nil {
			return nil, errors.Join(err, w.Close())
		}
		w = append(w, l)
	}
	return w, nil
}

func attachRules(program *ebpf.Program) (Watch, error) {
	var socket *netlink.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		socket = c
		return nil
	}))
	if err != nil {
		return nil, err
	}
	if err = addOwnedTable(socket); err == nil {
		table := &nftables.Table{Family: nftables.TableFamilyIPv6, Name: unsaved.Table}
		for name, hook := range map[string]*nftables.ChainHook{"input": nftables.ChainHookInput, "forward": nftables.ChainHookForward} {
			chain := conn.AddChain(&nftables.Chain{Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityFirst})
			conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: watchRule(program)})
		}
		err = conn.Flush()
	}
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return Watch{socket}, nil
}

// watchRule lends the packet's priority to the outgoing interface's index while the program runs.
func watchRule(program *ebpf.Program) []expr.Any {
	const saved, lent = unix.NFT_REG_1, unix.NFT_REG_2
	// struct xt_bpf_info_v1, in the mode XT_BPF_MODE_FD_ELF.
	const infoLen, modeFD = 528, 2
	info := make(xt.Unknown, infoLen)
	binary.NativeEndian.PutUint16(info, modeFD)
	binary.NativeEndian.PutUint32(info[4:], uint32(program.FD()))
	return unsaved.Rule(
		&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: saved},
		&expr.Meta{Key: expr.MetaKeyOIF, Register: lent},
		&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: lent, SourceRegister: true},
		&expr.Match{Name: "bpf", Rev: 1, Info: &info},
		&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: saved, SourceRegister: true},
	)
}

// addOwnedTable makes the table one that goes with the socket, and that `nft
// flush ruleset` leaves alone. google/nftables has no table flags. It replaces
// a table of that name that has no owner.
func addOwnedTable(socket *netlink.Conn) error {
	const owner = 2 // NFT_TABLE_F_OWNER
	edge := func(kind netlink.HeaderType) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request}, Data: []byte{0, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}}
	}
	table := func(op netlink.HeaderType, flags byte, ack netlink.HeaderFlags) netlink.Message {
		attrs, _ := netlink.MarshalAttributes([]netlink.Attribute{ // it fails only for what is too long
			{Type: unix.NFTA_TABLE_NAME, Data: []byte(unsaved.Table + "\x00")}, {Type: unix.NFTA_TABLE_FLAGS, Data: []byte{0, 0, 0, flags}},
		})
		return netlink.Message{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | op, Flags: netlink.Request | ack},
			Data:   append([]byte{unix.NFPROTO_IPV6, unix.NFNETLINK_V0, 0, 0}, attrs...),
		}
	}
	_, err := socket.SendMessages([]netlink.Message{
		edge(unix.NFNL_MSG_BATCH_BEGIN), table(unix.NFT_MSG_NEWTABLE, 0, 0), table(unix.NFT_MSG_DELTABLE, 0, 0),
		table(unix.NFT_MSG_NEWTABLE, owner, netlink.Acknowledge), edge(unix.NFNL_MSG_BATCH_END),
	})
	if err == nil {
		_, err = socket.Receive()
	}
	return err
}
