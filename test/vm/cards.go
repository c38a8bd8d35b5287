package main

import (
	"fmt"
	"regexp"

	"github.com/altmark/altmark/internal/lab"
)

// cardArgs returns QEMU's arguments for the lab's network cards. Each pair has a
// hub inside QEMU to itself, so a card reaches its partner and nothing else.
func cardArgs() (args []string) {
	const firstSlot, functions = 8, 8
	devices := map[lab.Card]string{lab.Virtio: "virtio-net-pci", lab.E1000e: "e1000e", lab.Igb: "igb"}
	args = []string{"-machine", "q35,sata=off,smbus=off"} // it has PCI Express
	for hub, pair := range lab.CardPairs() {
		for end, mac := range pair.MACs {
			n := 2*hub + end
			place := fmt.Sprintf("addr=%x.%d,multifunction=on", firstSlot+n/functions, n%functions)
			if pair.Card == lab.Igb {
				// Its virtual functions need a bus of their own.
				args = append(args, "-device", fmt.Sprintf("pcie-root-port,id=port%d,chassis=%d,io-reserve=0,hotplug=off,%s", n, n, place))
				place = fmt.Sprint("bus=port", n)
			}
			args = append(args,
				"-netdev", fmt.Sprintf("hubport,id=card%d,hubid=%d", n, hub),
				"-device", fmt.Sprintf("%s,netdev=card%d,mac=%s,romfile=,%s", devices[pair.Card], n, mac, place))
		}
	}
	return args
}

// hubWarning is what QEMU says of each hub, which has no way out on purpose.
var hubWarning = regexp.MustCompile(`(?m)^.*warning: hub \d+ is not connected to host network\n`)
