package nft

import (
	"cmp"
	"encoding/binary"
	"errors"
	"time"

	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/netdump"
)

const tableOwner = 2 // NFT_TABLE_F_OWNER

// batch is one transaction. google/nftables encodes the expressions, but it
// has no table flags and no fwd, and cannot take messages from outside; so that
// a change stays one transaction, the messages around them are built here.
type batch struct {
	name     string // of the table
	messages []netlink.Message
	err      error
}

func message(typ netlink.HeaderType, flags netlink.HeaderFlags, family uint8, resource uint16, attrs []byte) netlink.Message {
	data := binary.BigEndian.AppendUint16([]byte{family, unix.NFNETLINK_V0}, resource)
	return netlink.Message{Header: netlink.Header{Type: typ, Flags: netlink.Request | flags}, Data: append(data, attrs...)}
}

// add appends a message. Attribute 1 of each kind used here is the table's name.
func (b *batch) add(op int, flags netlink.HeaderFlags, fill func(*netlink.AttributeEncoder)) {
	e := netlink.NewAttributeEncoder()
	e.ByteOrder = binary.BigEndian
	e.String(unix.NFTA_TABLE_NAME, cmp.Or(b.name, tableName))
	fill(e)
	attrs, err := e.Encode()
	b.err = errors.Join(b.err, err)
	b.messages = append(b.messages, message(netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8|op), flags, unix.NFPROTO_NETDEV, 0, attrs))
}

func (b *batch) table(op int, flags uint32) {
	b.add(op, 0, func(e *netlink.AttributeEncoder) {
		if flags != 0 {
			e.Uint32(unix.NFTA_TABLE_FLAGS, flags)
		}
	})
}

// flush deletes every rule.
func (b *batch) flush() { b.add(unix.NFT_MSG_DELRULE, 0, func(*netlink.AttributeEncoder) {}) }

// chain adds a chain, on the egress hook of device unless that is empty.
func (b *batch) chain(name, device string, priority int32) {
	b.add(unix.NFT_MSG_NEWCHAIN, netlink.Create, func(e *netlink.AttributeEncoder) {
		e.String(unix.NFTA_CHAIN_NAME, name)
		if device == "" {
			return
		}
		e.String(unix.NFTA_CHAIN_TYPE, "filter")
		e.Nested(unix.NFTA_CHAIN_HOOK, func(e *netlink.AttributeEncoder) error {
			e.Uint32(unix.NFTA_HOOK_HOOKNUM, unix.NF_NETDEV_EGRESS)
			e.Int32(unix.NFTA_HOOK_PRIORITY, priority)
			e.String(unix.NFTA_HOOK_DEV, device)
			return nil
		})
	})
}

func (b *batch) deleteChain(name string) {
	b.add(unix.NFT_MSG_DELCHAIN, 0, func(e *netlink.AttributeEncoder) { e.String(unix.NFTA_CHAIN_NAME, name) })
}

// rule appends a rule of exprs, and then the expression that last writes, if any.
func (b *batch) rule(chain string, exprs []expr.Any, last func(*netlink.AttributeEncoder) error) {
	b.add(unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Append, func(e *netlink.AttributeEncoder) {
		e.String(unix.NFTA_RULE_CHAIN, chain)
		e.Nested(unix.NFTA_RULE_EXPRESSIONS, func(e *netlink.AttributeEncoder) error {
			for _, x := range exprs {
				e.Do(unix.NLA_F_NESTED|unix.NFTA_LIST_ELEM, func() ([]byte, error) { return expr.Marshal(unix.NFPROTO_NETDEV, x) })
			}
			if last != nil {
				e.Nested(unix.NFTA_LIST_ELEM, last)
			}
			return nil
		})
	})
}

// forward appends the rule `fwd to ifindex`.
func (b *batch) forward(chain string, ifindex int) {
	b.forwardTo(chain, &expr.Immediate{Register: register, Data: binary.NativeEndian.AppendUint32(nil, uint32(ifindex))})
}

// forwardTo appends a rule that forwards to the interface whose index the loader leaves in the register.
func (b *batch) forwardTo(chain string, loader ...expr.Any) {
	b.rule(chain, loader, func(e *netlink.AttributeEncoder) error {
		e.String(unix.NFTA_EXPR_NAME, "fwd")
		e.Nested(unix.NFTA_EXPR_DATA, func(e *netlink.AttributeEncoder) error {
			e.Uint32(unix.NFTA_FWD_SREG_DEV, register)
			return nil
		})
		return nil
	})
}

// commit sends the transaction and returns its first error.
func (b *batch) commit(conn *netlink.Conn) error {
	if b.err != nil {
		return b.err
	}
	// Errors come unasked, so one acknowledgement is enough to see the end.
	b.messages[len(b.messages)-1].Header.Flags |= netlink.Acknowledge
	all := []netlink.Message{message(unix.NFNL_MSG_BATCH_BEGIN, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES, nil)}
	all = append(append(all, b.messages...), message(unix.NFNL_MSG_BATCH_END, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES, nil))
	if _, err := conn.SendMessages(all); err != nil {
		return err
	}
	_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second))
	_, err := conn.Receive()
	_ = conn.SetReadDeadline(time.Time{})
	if err != nil {
		discardReplies(conn)
	}
	return err
}

// discardReplies empties the socket. The kernel has answered in full by the time that a send returns.
func discardReplies(conn *netlink.Conn) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		for {
			if _, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_DONTWAIT); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	})
}

// chainNames lists the table's chains. An old kernel deletes a chain along with its device.
func chainNames(conn *netlink.Conn, of string) (map[string]struct{}, error) {
	replies, err := netdump.Messages(conn, message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETCHAIN, netlink.Dump, unix.NFPROTO_NETDEV, 0, nil))
	if err != nil {
		return nil, err
	}
	names := map[string]struct{}{}
	for _, m := range replies {
		d, err := netlink.NewAttributeDecoder(m.Data[min(4, len(m.Data)):])
		if err != nil {
			return nil, err
		}
		var table, name string
		for d.Next() {
			switch d.Type() {
			case unix.NFTA_CHAIN_TABLE:
				table = d.String()
			case unix.NFTA_CHAIN_NAME:
				name = d.String()
			}
		}
		if table == of {
			names[name] = struct{}{}
		}
	}
	return names, nil
}
