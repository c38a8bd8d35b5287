package view

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/health"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/metrics"
	"github.com/altmark/altmark/internal/output/store"
	"github.com/altmark/altmark/internal/output/web"
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func expect(t *testing.T, want string, draw func(*Screen)) {
	t.Helper()
	var out strings.Builder
	s := NewScreen(&out)
	draw(s)
	if err := s.Flush(); err != nil {
		t.Fatal(err)
	}
	if d := cmp.Diff(strings.TrimPrefix(want, "\n"), out.String()); d != "" {
		t.Errorf("%s\n%s", d, &out)
	}
}

func TestSpan(t *testing.T) {
	for d, want := range map[time.Duration]string{
		0: "0", 999: "999ns", 5_012_000: "5.01ms", -12_345: "-12.3µs", 100 * time.Millisecond: "100ms",
		time.Second: "1s", 5 * time.Minute: "5m", 90 * time.Second: "1m30s", time.Hour + 10*time.Minute: "1h10m",
	} {
		if got := Span(d); got != want {
			t.Errorf("%d: got %s, want %s", d, got, want)
		}
	}
}

func TestStatus(t *testing.T) {
	expect(t, `
Node      1, up 1m30s, with 1 flow
Datapath  direct, 2 queues, zero-copy, bypasses netfilter and qdiscs
Offload   auto, 2 of 262144 connections
Clock     chrony, synchronised, within 250µs (stratum 2\x1b[2J)

INTERFACE  SIDE   MTU  STATE
wan        core  1500  attached
lan        edge     -  it does not exist

COUNTER    PACKETS
steered       1003  reached the packet loop
offloaded       70  took the kernel's path instead
marked        1000  as source
transit          0  counted on their way through
ended            0  counted, and unmarked
own drops        7  lost by the agent itself

KEPT IN THE LOOP  ROLE    BECAUSE
voice             source  it has sequence numbers

LEFT UNMARKED  PACKETS
mtu                  3  no room for the option; raise the core MTU

OUTPUT            SENT  DROPPED  PROBLEM
udp://[::1]:4739    40        2  connection refused
`, func(s *Screen) {
		s.Status(health.Status{
			Node: 1, StartedNs: 10e9, Mode: "direct", ZeroCopy: true, Jumbo: true, Queues: 2, Flows: 1,
			Clock:      health.Clock{Source: "chrony", Synchronised: true, ErrorBoundNs: new(int64(250e3)), Detail: "stratum 2\x1b[2J"},
			Interfaces: []health.Interface{{Name: "wan", Core: true, Attached: true, MTU: 1500}, {Name: "lan", Problem: "it does not exist"}},
			Counters:   health.Counters{Steered: 1003, Offloaded: 70, Marked: 1000, OwnDrops: 7},
			Offload:    health.Offload{Setting: "auto", Connections: 2, Limit: 262144, InLoop: []health.KeptFlow{{Flow: "voice", Role: "source", Why: "it has sequence numbers"}}},
			Unmarked:   []health.Reason{{Reason: "ah"}, {Reason: "mtu", Packets: 3}},
			Outputs:    []health.Output{{Name: "udp://[::1]:4739", Sent: 40, Dropped: 2, Problem: "connection refused"}},
		}, time.Unix(100, 0))
	})
}

func TestFlows(t *testing.T) {
	expect(t, `
FLOW        ID  ROLE     FROM     PERIOD  PACKETS  OCTETS    LAST  MATCH
東京         9  source   config       1s       10    1560  2s ago  dport 53
a\n\x1b[m    2  source   control   100ms        0       0       -  any
-          3/1  transit  packets     10s        0       0       -  -
`, func(s *Screen) {
		s.Flows([]control.Flow{
			{FlowKey: record.FlowKey{Origin: 3, ID: 1}, Role: record.Transit, From: "packets", PeriodNs: 10e9},
			{FlowKey: record.FlowKey{ID: 9}, Name: "東京", Role: record.Source, From: "config", Match: "dport 53", PeriodNs: 1e9, Packets: 10, Octets: 1560, LastNs: 98e9},
			{FlowKey: record.FlowKey{ID: 2}, Name: "a\n\x1b[m", Role: record.Source, From: "control", Match: "any", PeriodNs: 1e8},
		}, time.Unix(100, 0))
	})
}

// results are in order of ID, with the worst last. Their period is long, so they stay fresh.
func results() []record.Result {
	result := func(id uint32, name string, lost int64) record.Result {
		figures := record.Figures{Sent: new(uint64(1000)), Received: new(uint64(1000 - lost)), Lost: &lost}
		r := record.Result{
			Type: "result", Flow: name, FlowKey: record.FlowKey{ID: id}, Status: record.OK, Figures: figures,
			Period: time.Now().Unix()/60 - 1, PeriodNs: 60e9, Segments: []record.Segment{{From: []uint32{1}, To: []uint32{2, 3}, Figures: figures}},
		}
		r.DelayNs, r.ErrorBoundNs = new(int64(5_012_000)), new(int64(40_000))
		return r
	}
	partial := result(2, "starting", 900)
	partial.Status, partial.Reason = record.Partial, "node 3 started"
	return []record.Result{result(1, "well", 0), partial, result(3, "some", 1), result(4, "most", 125)}
}

type agent struct{ control.Backend }

func (agent) Results() []record.Result { return results() }

func TestBoardFromAgentAndCollector(t *testing.T) {
	log, dir := slog.New(slog.DiscardHandler), t.TempDir()
	defer must(control.Listen(dir, agent{}, log))(t).Close()
	board := must(FromAgent(control.NewClient(dir))(t.Context(), 10))(t)
	expect(t, `
4 flows at this agent; loss is over the last period

FLOW      ID  STATE    SENT  LOST   LOSS   DELAY     ±  JITTER  NOTE
most       4  loss     1000   125  12.5%  5.01ms  40µs       -  lost between 1 and 2+3
some       3  loss     1000     1   0.1%  5.01ms  40µs       -  lost between 1 and 2+3
starting   2  partial     -     -      -       -     -       -  node 3 started
well       1  ok       1000     0     0%  5.01ms  40µs       -
`, func(s *Screen) { s.Board(board, time.Now()) })

	history := must(store.Open(store.Options{Dir: dir, Retention: time.Hour, RollupRetention: time.Hour, Log: log}))(t)
	defer history.Close()
	tokenFile := filepath.Join(dir, "token")
	if err := errors.Join(history.Add(results()), os.WriteFile(tokenFile, []byte("0123456789abcdef0123456789abcdef\n"), 0o600)); err != nil {
		t.Fatal(err)
	}
	server := must(web.Listen(web.Options{HTTP: config.HTTP{Listen: "[::1]:0", TokenFile: tokenFile}, Store: history, Metrics: metrics.New(1), Log: log}))(t)
	defer server.Close()
	address := fmt.Sprint(server.Addr())

	// An absent agent gives way to the collector, which ranks as the agent's view does.
	source := FromAgent(control.NewClient(t.TempDir())).Or(must(FromCollector(address, tokenFile))(t))
	got := must(source(t.Context(), 3))(t)
	same := func(a, b store.Flow) bool {
		return a.Name == b.Name && a.State == b.State && cmp.Equal(a.LossRatio, b.LossRatio) && cmp.Equal(a.Fault, b.Fault)
	}
	if got.Total != 4 || !slices.EqualFunc(got.Flows, board.Flows[:3], same) {
		t.Errorf("got %+v", got)
	}
	if _, err := must(FromCollector(address, ""))(t)(t.Context(), 3); err == nil || !strings.Contains(err.Error(), "--token-file") {
		t.Errorf("without the token: %v", err)
	}
}

func TestBoardGivesReasonsInPlaceOfUntrustedFigures(t *testing.T) {
	now := time.Now()
	surplus, down := results()[0], results()[3]
	surplus.Status, surplus.Reason, surplus.Lost = record.Surplus, "500 more arrived than were sent.", new(int64(-500))
	// This flow was losing packets just before its link died.
	losing := summarise(down, now)
	losing.Last.Status, losing.Last.Reason = record.LinkIsDown, "Node 1: wan\x1b has no carrier."
	expect(t, `
2 flows at here

FLOW  ID  STATE    SENT  LOST   LOSS  DELAY  ±  JITTER  NOTE
most   4  loss     1000   125  12.5%      -  -       -  lost between 1 and 2+3, now link-down: Node 1: wan\x1b has no carrier.
well   1  surplus     -     -      -      -  -       -  500 more arrived than were sent.
`, func(s *Screen) {
		s.Board(Board{Flows: []store.Flow{losing, summarise(surplus, now)}, Total: 2, title: "here"}, now)
	})
}

func TestNotACollector(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "{}") }))
	defer other.Close()
	if _, err := must(FromCollector(other.URL, ""))(t)(t.Context(), 1); err == nil || !strings.Contains(err.Error(), "not a list of flows") {
		t.Error(err)
	}
	if _, err := FromCollector("udp://[2001:db8::9]:4739", ""); err == nil || !strings.Contains(err.Error(), "web page") {
		t.Error(err)
	}
}

// openTerminal returns both ends of a pseudo-terminal of 10 lines.
func openTerminal(t *testing.T) (person, program *os.File) {
	t.Setenv("TERM", "xterm")
	t.Setenv("NO_COLOR", "")
	fd := must(unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0))(t)
	if err := errors.Join(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0), unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 10, Col: 80})); err != nil {
		t.Fatal(err)
	}
	program = must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(fd, unix.TIOCGPTN))(t)), os.O_RDWR|unix.O_NOCTTY, 0))(t)
	person = os.NewFile(uintptr(fd), "ptmx")
	t.Cleanup(func() { person.Close(); program.Close() })
	return person, program
}

func TestWatch(t *testing.T) {
	person, program := openTerminal(t)
	modes := func() unix.Termios { return *must(unix.IoctlGetTermios(int(program.Fd()), unix.TCGETS))(t) }
	before, asked := modes(), 0
	source := func(_ context.Context, limit int) (Board, error) {
		if asked++; asked == 2 {
			return Board{}, errors.New("gone away")
		}
		r := results()[3]
		r.Flow = fmt.Sprintf("round %d of %d\x1b]0;", asked, limit)
		return Board{Total: 1, Flows: []store.Flow{summarise(r, time.Now())}}, nil
	}
	done := make(chan error)
	go func() { done <- Watch(t.Context(), program, program, source, time.Millisecond, 1000) }()

	var seen []byte
	await := func(text string) {
		t.Helper()
		if err := person.SetReadDeadline(time.Now().Add(30 * time.Second)); err != nil {
			t.Fatal(err)
		}
		for chunk := make([]byte, 4096); !strings.Contains(string(seen), text); {
			n, err := person.Read(chunk)
			if seen = append(seen, chunk[:n]...); err != nil {
				t.Fatalf("no %q in %.2000q: %v", text, seen, err)
			}
		}
	}
	await("\x1b[31mloss\x1b[0m")
	await("gone away")
	await(`round 3 of 6\x1b]0;`)
	must(person.WriteString("q"))(t)
	await(leaveLive)
	if err := <-done; err != nil || modes() != before {
		t.Errorf("%v; the terminal's modes were %v, and are %v", err, before, modes())
	}

	t.Setenv("NO_COLOR", "1")
	if NewScreen(program).colour {
		t.Error("colour in spite of NO_COLOR")
	}
}
