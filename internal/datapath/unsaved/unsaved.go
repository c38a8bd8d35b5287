// Package unsaved keeps the agent's nftables tables from breaking a saved firewall.
//
// `nft list ruleset` saves every table, and a file loads whole or not at all. Plain copies of
// the agent's would fail: beside the originals, which have an owner, and for rules that name
// a pipe or a BPF program. nft prints names as they are, so the file can be made to read
// otherwise than the kernel does. It then makes a copy of each table under another name,
// with those rules as comments. The copy is nft's own, and goes when that exits.
package unsaved

import (
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Table is the name of the agent's tables. A file gives it without the space.
const Table = "altmark "

// Rule returns a rule that the kernel runs as exprs, and that a file gives as a test without a verdict, and a comment.
func Rule(exprs ...expr.Any) []expr.Any {
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, `-" # altmark:`) // no interface has a space in its name
	return append([]expr.Any{
		&expr.Meta{Key: expr.MetaKeyOIFNAME, Register: unix.NFT_REG_1}, &expr.Cmp{Register: unix.NFT_REG_1, Op: expr.CmpOpNeq, Data: name},
	}, exprs...)
}
