package notifier

import (
	"net/netip"
	"testing"
	"time"

	"github.com/altmark/altmark/internal/config"
)

func TestEachIPv4AddressHasItsOwnLimit(t *testing.T) {
	o, now := newOutbox(nil, nil, nil), time.Unix(1, 0)
	o.configure(&config.Notify{}, nil)
	for _, address := range []string{"192.0.2.1", "192.0.2.2"} {
		allowed := 0
		for o.allow(now, target{addr: netip.MustParseAddr(address)}) {
			allowed++
		}
		if allowed != 100 {
			t.Errorf("%s may get %d datagrams at once", address, allowed)
		}
	}
}
