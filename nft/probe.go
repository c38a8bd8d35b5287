package nft

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Probe checks that the kernel takes what a Table needs: a chain on the egress hook, and
// `fwd`. It commits nothing, so no packet meets its rule, and a running Table is not disturbed.
func Probe() error { return probe("lo") }

func probe(device string) error {
	const chain, loopback = "egress", 1
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return fmt.Errorf("reach nftables (this needs CONFIG_NF_TABLES): %w", err)
	}
	defer conn.Close()
	// Each trial repeats those before it, so that the first to fail names what is missing.
	b := batch{name: tableName + "-probe"}
	b.table(unix.NFT_MSG_NEWTABLE, tableOwner)
	if err := b.try(conn); err != nil {
		return fmt.Errorf("add a netdev table (this needs CAP_NET_ADMIN and CONFIG_NF_TABLES_NETDEV): %w", err)
	}
	b.chain(chain, device, math.MaxInt32)
	if err := b.try(conn); err != nil {
		return fmt.Errorf("add a chain on the egress hook (this needs Linux 5.16 and CONFIG_NETFILTER_EGRESS): %w", err)
	}
	b.forward(chain, loopback)
	if err := b.try(conn); err != nil {
		return fmt.Errorf("add a rule with fwd (this needs CONFIG_NFT_FWD_NETDEV): %w", err)
	}
	return nil
}

// try sends the transaction without its end. The kernel then checks it in full, and undoes it.
func (b *batch) try(conn *netlink.Conn) error {
	all := append([]netlink.Message{message(unix.NFNL_MSG_BATCH_BEGIN, 0, unix.AF_UNSPEC, unix.NFNL_SUBSYS_NFTABLES, nil)}, b.messages...)
	all[len(all)-1].Header.Flags |= netlink.Acknowledge
	if _, err := conn.SendMessages(all); err != nil || b.err != nil {
		return errors.Join(b.err, err)
	}
	_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second))
	_, err := conn.Receive()
	return err
}
