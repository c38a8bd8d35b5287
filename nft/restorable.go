package nft

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables/expr"
)

// unlisted ends the names that must not come back from a saved ruleset. nft prints a
// name without quotes, and so reads one that ends in a space as the name without it.
const unlisted = " "

const outChain = "out"

// OpenRestorable is [Open] for a machine whose firewall may be saved with `nft list ruleset`.
// That saves this table too, and the file would fail to load, firewall and all: beside the
// table, since that has an owner, and without the interface that it forwards to.
//
// So this table's name ends in a space, and the file makes a copy under the plain name. The copy
// names no interface but those of its hooks, forwards nothing, and goes when nft exits.
// To list the table, use `nft list ruleset netdev`.
func OpenRestorable() (*Table, error) { return openTable(tableName + unlisted) }

// restorable leads the packets on to a last chain, which is to get the rule that forwards.
// In a copy, that chain merges with the one before it, which lets every packet go.
func (r ruleset) restorable() ruleset {
	steer := &r.chains[slices.IndexFunc(r.chains, func(c chain) bool { return c.name == steerChain })]
	steer.rules = append(steer.rules, rule{goTo(outChain + unlisted)})
	r.chains = append(r.chains, chain{outChain, []rule{{accept()}}}, chain{name: outChain + unlisted})
	return r
}

// computed loads an interface's index in such a way that nft lists the number, and not the name.
func computed(ifindex int) []expr.Any {
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyLEN, Register: register},
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 4, Mask: make([]byte, 4), Xor: binary.NativeEndian.AppendUint32(nil, uint32(ifindex))},
	}
}
