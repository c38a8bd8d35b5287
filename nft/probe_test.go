package nft

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/lab"
)

func TestProbeTriesTheHookAndCommitsNothing(t *testing.T) {
	n := lab.New(t).Host("host")
	table, pipe := open(t, n)
	n.Do(func() error { return table.Apply([]Interface{{Name: "lo", Index: 1}}, []Match{{}}, pipe) })
	// Each commit raises the ruleset's generation, and each table that outlasts its transaction shows.
	state := func() string {
		replies, err := table.conn.Execute(message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETGEN, 0, unix.AF_UNSPEC, 0, nil))
		if err != nil {
			t.Fatal(err)
		}
		return string(replies[0].Data[:4]) + n.Run("nft", "list ruleset")
	}
	before := state()
	n.Do(Probe)
	if err := n.Try(func() error { return probe("longer than any interface's name") }); err == nil || !strings.Contains(err.Error(), "egress hook") {
		t.Errorf("with a hook that the kernel refuses: %v", err)
	}
	if after := state(); after != before {
		t.Errorf("the ruleset was %q, and is %q", before, after)
	}
}
