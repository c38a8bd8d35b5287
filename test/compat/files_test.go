package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/lab"
	"github.com/altmark/altmark/internal/measure/record"
)

// lacks returns the path of the first value in was that is absent from now, or
// differs. Objects may have gained keys. With keysOnly, values may differ.
func lacks(was, now json.RawMessage, keysOnly bool) (path string, found bool) {
	var wasKeys, nowKeys map[string]json.RawMessage
	var wasList, nowList []json.RawMessage
	switch {
	case json.Unmarshal(was, &wasKeys) == nil && json.Unmarshal(now, &nowKeys) == nil:
		for key, value := range wasKeys {
			if path, found := lacks(value, nowKeys[key], keysOnly); found {
				return "." + key + path, true
			}
		}
		return "", false
	case json.Unmarshal(was, &wasList) == nil && json.Unmarshal(now, &nowList) == nil && len(wasList) == len(nowList):
		for i := range wasList {
			if path, found := lacks(wasList[i], nowList[i], keysOnly); found {
				return fmt.Sprintf("[%d]%s", i, path), true
			}
		}
		return "", false
	}
	return fmt.Sprintf(" was %s, and is %s", was, now), now == nil || !keysOnly && !bytes.Equal(was, now)
}

func TestReleasedHistoryOpensWhole(t *testing.T) {
	t.Parallel()
	// A kill leaves the history's write-ahead log, and roll-ups that have yet to be written.
	for name, end := range map[string]func(*lab.Process){"stopped": (*lab.Process).Stop, "killed": (*lab.Process).Kill} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const port = 5004
			c := lab.NewChain(t, lab.ChainOptions{Period: period})
			collector := released.collector(t, c.Lab, "[[sla]]\nloss = \"1%\"\nraise = 1\nsilence = 0")
			agents := path{released, released, released}.start(t, c, "", flow(port, "samples = 4"))
			f := newLossy(c, port)
			c.WaitWhole()
			sent := c.Sender.SendUDP(lab.UDP{To: f.sink.Addr, Count: 1000, Rate: 1000}).Wait().Packets
			f.wantExact(t, c, collector.WaitSent(port, sent), sent)
			for _, a := range agents {
				a.Kill()
			}

			served := map[string][]byte{}
			for route, holds := range map[string]string{
				"results": `"delay_spread"`, "results?flow=port+5004&min_lost=1": `"segments"`, "alarms": `"raised":true`,
				"rollups?flow_id=5004&step=1m": `"lost"`, "rollups?flow_id=5004&step=1h": `"lost"`,
			} {
				lab.Eventually(t, route+" to hold "+holds, func() bool {
					served[route] = collector.Get("/api/v1/" + route)
					return bytes.Contains(served[route], []byte(holds))
				})
			}
			table := strings.Split(string(collector.Get("/api/v1/results.csv")), "\n")
			end(collector.Process)
			collector.Start()

			for route, was := range served {
				if path, found := lacks(was, collector.Get("/api/v1/"+route), false); found {
					t.Errorf("%s: %s", route, path)
				}
			}
			// Rows may gain columns at their end.
			now := strings.Split(string(collector.Get("/api/v1/results.csv")), "\n")
			for i, row := range table {
				if len(now) != len(table) || !strings.HasPrefix(now[i], strings.TrimSpace(row)) {
					t.Fatalf("the CSV was %q, and is %q", table, now)
				}
			}
			if flows := collector.Get("/api/v1/flows"); !bytes.Contains(flows, []byte(`"port 5004"`)) {
				t.Errorf("the list of flows is %s", flows)
			}
		})
	}
}

func TestReleasedRecordFileGoesOn(t *testing.T) {
	t.Parallel()
	const port = 5004
	c := lab.NewChain(t, lab.ChainOptions{Period: period})
	notify := fmt.Sprintf("[notify]\nkey_file = %q\nsources = { 0 = %q }\n", c.WriteFile("key", strings.Repeat("k", 32)), c.First.A.Addr)
	flows := flow(port, "model = \"source\"\nmarking = \"single\"\n[flow.sla]\nloss = \"1%\"\nraise = 1\nsilence = 0")
	agents := path{released, released, released}.start(t, c, notify, flows)
	source, f := agents[0], newLossy(c, port)
	var sent uint64
	measure := func() []byte {
		c.WaitWhole()
		sent += c.Sender.SendUDP(lab.UDP{To: f.sink.Addr, Count: 300, Rate: 2000}).Wait().Packets
		f.wantExact(t, c, source.WaitSent(port, sent), sent)
		source.Stop()
		text, err := os.ReadFile(filepath.Join(source.Dir, "records.jsonl"))
		must(t, err)
		return text
	}
	was := measure()
	source.Prepare = nil                                              // It is upgraded, and finds the release's run_dir and record file.
	source.Configure("[node]\npath_check = false\n" + notify + flows) // a check would leave the first packet unmarked
	source.Start()
	added, kept := bytes.CutPrefix(measure(), was)
	if !kept {
		t.Fatalf("today's agent changed the release's lines:\n%s", was)
	}

	for kind, readBack := range map[string]func([]byte) ([]byte, error){"result": reread[record.Result], "alarm": reread[record.Alarm], "count": nil} {
		old, current := firstLine(t, was, kind), firstLine(t, added, kind)
		if path, found := lacks(old, current, true); found {
			t.Errorf("a %s line has lost a key: %s", kind, path)
		}
		if readBack == nil {
			continue
		}
		again, err := readBack(old)
		if path, found := lacks(old, again, false); err != nil || found {
			t.Errorf("today's code misreads a %s line: %s (%v)", kind, path, err)
		}
	}
}

// reread decodes a line into today's type, and encodes it again.
func reread[T any](line []byte) ([]byte, error) {
	var v T
	if err := json.Unmarshal(line, &v); err != nil {
		return nil, err
	}
	return json.Marshal(v)
}

func firstLine(t *testing.T, file []byte, kind string) []byte {
	t.Helper()
	for line := range bytes.Lines(file) {
		if bytes.Contains(line, []byte(`"type":"`+kind+`"`)) {
			return line
		}
	}
	t.Fatalf("there is no %s line in:\n%s", kind, file)
	return nil
}
