package datapath

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/links"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/internal/datapath/unsent"
	"github.com/altmark/altmark/nft"
	"github.com/altmark/altmark/xsk"
)

// Finding is the outcome of one check of the machine.
type Finding struct {
	Name string
	OK   bool
	// Optional is set when the agent runs without it.
	Optional       bool
	Detail, Remedy string
}

const capabilityRemedy = "run it as root, or start the altmark-agent service, which has them"

// CheckCapabilities names the capabilities that the agent needs and the process lacks.
func CheckCapabilities() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read the process's capabilities: %w", err)
	}
	has := func(c int) bool { return sets[c/32].Effective>>(c%32)&1 != 0 }
	var missing []string
	for _, c := range []struct {
		name string
		held bool
	}{
		{"CAP_NET_ADMIN", has(unix.CAP_NET_ADMIN)},
		{"CAP_NET_RAW", has(unix.CAP_NET_RAW)},
		{"CAP_BPF", has(unix.CAP_BPF) || has(unix.CAP_SYS_ADMIN)},
		{"CAP_PERFMON", has(unix.CAP_PERFMON) || has(unix.CAP_SYS_ADMIN)},
	} {
		if !c.held {
			missing = append(missing, c.name)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("the agent lacks %s: %s", strings.Join(missing, ", "), capabilityRemedy)
	}
	return nil
}

// Probe checks that this process could run an agent here. It changes no link or rule.
func Probe() []Finding {
	finding := func(name string, err error, detail, remedy string) Finding {
		if err != nil {
			return Finding{Name: name, Detail: err.Error(), Remedy: remedy}
		}
		return Finding{Name: name, OK: true, Detail: detail}
	}
	if err := CheckCapabilities(); err != nil {
		detail, _, _ := strings.Cut(err.Error(), ": ")
		return []Finding{{Name: "capabilities", Detail: detail + ", so the kernel's features cannot be checked", Remedy: capabilityRemedy}}
	}
	findings := []Finding{
		finding("capabilities", nil, "CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_PERFMON", ""),
		finding("AF_XDP", trySocket(), "sockets can be opened", "use a kernel with CONFIG_XDP_SOCKETS, and allow the address family"),
		finding("nftables", nft.Probe(), "the kernel accepts a chain on the egress hook, and fwd",
			"use a kernel with CONFIG_NF_TABLES_NETDEV, CONFIG_NETFILTER_EGRESS and CONFIG_NFT_FWD_NETDEV"),
		finding("BPF", tryPrograms(), "the kernel accepts the agent's programs", "use Linux 6.1 or later, with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF"),
	}
	var noJumbo error
	if !xsk.HasMultiBuffer() {
		noJumbo = fmt.Errorf("no multi-buffer AF_XDP: packets over %d bytes pass unmarked", loop.MaxPacket)
	}
	jumbo := finding("jumbo frames", noJumbo, "measured, by multi-buffer AF_XDP", "use Linux 6.6 or later to measure them")
	tracing := finding("tracepoints", unsent.Probe(), "a source sees the packets that it cannot send",
		"use a kernel with CONFIG_DEBUG_INFO_BTF and CONFIG_BPF_EVENTS, or a next hop that stops answering may not show")
	jumbo.Optional, tracing.Optional = true, true
	return append(findings, jumbo, tracing)
}

// ListLinks lists the machine's interfaces. It misses none of the node's, even while others come and go.
func ListLinks(node *config.Node) ([]netlink.Link, error) {
	return links.List(nil, slices.Concat(node.Core, node.Edge))
}

func trySocket() error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("cannot open a socket: %w", err)
	}
	return unix.Close(fd)
}

func tryPrograms() error {
	if errors.Is(features.HaveProgramType(ebpf.SchedCLS), ebpf.ErrNotSupported) {
		return errors.New("the kernel has no tc BPF programs")
	}
	programs, err := bpf.Load(bpf.Options{MaxFlows: 1})
	if err != nil {
		return err
	}
	return programs.Close()
}
