package lab

import (
	"os"
	"strconv"
	"strings"
)

// Counters returns the node's protocol counters, by nstat's names, such as TcpOutSegs and Udp6InCsumErrors.
func (n *Node) Counters() map[string]uint64 {
	n.t.Helper()
	lines := func(file string) []string {
		var text []byte
		n.Do(func() (err error) { text, err = os.ReadFile("/proc/thread-self/net/" + file); return err })
		return strings.Split(strings.TrimSpace(string(text)), "\n")
	}
	counters := map[string]uint64{}
	set := func(name, value string) {
		counters[name], _ = strconv.ParseUint(value, 10, 64) // Only TcpMaxConn, which is no counter, is negative.
	}
	for _, line := range lines("snmp6") {
		words := strings.Fields(line)
		set(words[0], words[1])
	}
	// These files have a line of names, and then a line of values.
	for pairs := append(lines("snmp"), lines("netstat")...); len(pairs) >= 2; pairs = pairs[2:] {
		names, values := strings.Fields(pairs[0]), strings.Fields(pairs[1])
		for k := 1; k < len(names); k++ {
			set(strings.TrimSuffix(names[0], ":")+names[k], values[k])
		}
	}
	return counters
}
