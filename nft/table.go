// Package nft keeps the nftables table that steers packets to the agent. The
// table is a cheap prefilter: it decides whether a packet is steered, and the
// agent's classifier decides which flow it is.
package nft

import (
	"errors"
	"fmt"
	"math"

	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/datapath/acl"
	"github.com/altmark/altmark/internal/datapath/unsaved"
)

const tableName = "altmark"

// ErrOwned says that another process has the table.
var ErrOwned = errors.New("another agent is running in this network namespace")

// Table is the netdev table "altmark". It has the owner flag: `nft flush
// ruleset` leaves it alone, and it vanishes with the process.
type Table struct {
	conn *netlink.Conn
	name string
}

// Interface is an interface whose egress is steered.
type Interface struct {
	Name  string
	Index int
}

// Open creates the empty table. The caller must have CAP_NET_ADMIN.
func Open() (*Table, error) { return openTable(tableName) }

func openTable(name string) (*Table, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("reach nftables (this needs CONFIG_NF_TABLES): %w", err)
	}
	// A transaction must fit the send buffer whole.
	_ = conn.SetWriteBuffer(16 << 20)
	t := &Table{conn: conn, name: name}
	var b batch
	// Adding first lets the delete succeed whether or not someone left a table of this name.
	for _, b.name = range []string{tableName, unsaved.Table} {
		b.table(unix.NFT_MSG_NEWTABLE, 0)
		b.table(unix.NFT_MSG_DELTABLE, 0)
	}
	b.name = name
	b.table(unix.NFT_MSG_NEWTABLE, tableOwner)
	if err := b.commit(conn); err != nil {
		_ = conn.Close()
		if errors.Is(err, unix.EPERM) {
			return nil, ErrOwned
		}
		return nil, fmt.Errorf("create the nftables table (this needs CONFIG_NF_TABLES_NETDEV): %w", err)
	}
	return t, nil
}

// Apply replaces the rules, in one transaction. Packets that leave by one of
// the interfaces, and may hold a match, then go out of the interface `to`. Matches for IPv4 get no rules.
func (t *Table) Apply(interfaces []Interface, matches []Match, to int) error {
	stale, err := chainNames(t.conn, t.name)
	if err != nil {
		return fmt.Errorf("list nftables chains: %w", err)
	}
	b := batch{name: t.name}
	b.flush()
	if matches, _ = acl.ByVersion(matches); len(matches) > 0 {
		set := newRuleset(matches)
		for _, c := range set.chains {
			b.chain(c.name, "", 0)
		}
		for _, c := range set.chains {
			delete(stale, c.name)
			b.rules(c.name, c.rules)
		}
		if t.name == tableName {
			b.forward(steerChain, to)
		} else {
			b.forwardUnsaved(steerChain, to)
		}
		for _, i := range interfaces {
			// The index is in the name because a hook cannot move to a new device.
			name := fmt.Sprintf("egress-%d", i.Index)
			delete(stale, name)
			// Last, since a steered packet does not pass the hook again.
			b.chain(name, i.Name, math.MaxInt32)
			b.rules(name, set.egress)
		}
	}
	for name := range stale {
		b.deleteChain(name)
	}
	if err := b.commit(t.conn); err != nil {
		return fmt.Errorf("apply the nftables rules (they need Linux 5.16, CONFIG_NETFILTER_EGRESS and CONFIG_NFT_FWD_NETDEV): %w", err)
	}
	return nil
}

// Close removes the table.
func (t *Table) Close() error { return t.conn.Close() }

func (b *batch) rules(chain string, rules []rule) {
	for _, r := range rules {
		var exprs []expr.Any
		for _, t := range r {
			exprs = append(exprs, t.exprs...)
		}
		if b.name == unsaved.Table && chain == extendedChain {
			exprs = unsaved.Rule(exprs...) // nft cannot read all that it prints of these
		}
		b.rule(chain, exprs, nil)
	}
}
