package nft

import (
	"encoding/binary"

	"github.com/google/nftables/expr"

	"github.com/altmark/altmark/internal/datapath/unsaved"
)

// OpenRestorable is [Open] for a machine whose firewall may be saved with `nft list ruleset`. That saves
// this table too. The file still loads, beside the table or without it, and its copy forwards nothing.
// The table's name ends in a space, so list it with `nft list ruleset netdev`.
func OpenRestorable() (*Table, error) { return openTable(unsaved.Table) }

// forwardUnsaved is forward for such a table. It computes the index, so that a file in JSON has no interface's name there either.
func (b *batch) forwardUnsaved(chain string, ifindex int) {
	b.forwardTo(chain, unsaved.Rule(
		&expr.Meta{Key: expr.MetaKeyLEN, Register: register},
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 4, Mask: make([]byte, 4), Xor: binary.NativeEndian.AppendUint32(nil, uint32(ifindex))},
	)...)
}
