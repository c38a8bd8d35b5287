package export

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

// writeSize is about the most that is written at once.
const writeSize = 64 << 10

// recordFile appends one JSON object a line.
type recordFile struct {
	output
	reopened atomic.Pointer[os.File] // waits to replace file

	file   *os.File
	lines  bytes.Buffer
	encode *json.Encoder
	torn   bool // the file ends inside a line
}

// countLine is a count in the record file.
type countLine struct {
	Type string      `json:"type"`
	Node uint32      `json:"node"`
	Role record.Role `json:"role"`
	record.FlowKey
	Period  int64  `json:"period"`
	Packets uint64 `json:"packets"`
	Octets  uint64 `json:"octets"`

	Flow         string  `json:"flow,omitempty"`
	PeriodNs     int64   `json:"period_ns"`
	TotalPackets uint64  `json:"total_packets"`
	TotalOctets  uint64  `json:"total_octets"`
	Late         uint64  `json:"late,omitempty"`
	Unmarked     uint64  `json:"unmarked,omitempty"`
	HopMin       uint8   `json:"hop_limit_min,omitempty"`
	HopMax       uint8   `json:"hop_limit_max,omitempty"`
	Multicast    bool    `json:"multicast,omitempty"`
	FirstNs      int64   `json:"first_ns,omitempty"`
	LastNs       int64   `json:"last_ns,omitempty"`
	MeanNs       int64   `json:"mean_ns,omitempty"`
	SamplesNs    []int64 `json:"samples_ns,omitempty"`
	Reordered    *uint64 `json:"reordered,omitempty"`
	Duplicates   *uint64 `json:"duplicates,omitempty"`

	Synchronised bool   `json:"synchronised"`
	ErrorBoundNs *int64 `json:"error_bound_ns,omitempty"`
	Partial      bool   `json:"partial,omitempty"`
	Stepped      bool   `json:"stepped,omitempty"`
	OwnDrops     uint64 `json:"own_drops,omitempty"`
	// Flaws has the count's own flaw, and then the period's.
	Flaws []flawEntry `json:"flaws,omitempty"`
}

type flawEntry struct {
	Kind   string `json:"kind"`
	Detail string `json:"detail,omitempty"`
}

var flawNames = map[record.FlawKind]string{record.Unseen: "unseen", record.Misrouted: "misrouted", record.LinkDown: "link-down", record.Blocked: "path-blocked"}

func lineOf(p *record.Progress, c *record.Count) *countLine {
	l := &countLine{
		Type: "count", Node: p.Node, Role: c.Role, FlowKey: c.Key, Period: p.Period, Packets: c.Packets, Octets: c.Octets,
		PeriodNs: int64(p.Length), TotalPackets: c.TotalPackets, TotalOctets: c.TotalOctets, Late: c.Late, Unmarked: c.Unmarked,
		HopMin: c.HopMin, HopMax: c.HopMax, Multicast: c.Multicast,
		FirstNs: c.First, LastNs: c.Last, MeanNs: c.Mean, SamplesNs: c.Samples,
		Synchronised: p.Clock.Synchronised, Partial: p.Partial, Stepped: p.Stepped, OwnDrops: p.OwnDrops,
	}
	if c.Flow != nil {
		l.Flow = c.Flow.Name
	}
	if c.Order != nil {
		l.Reordered, l.Duplicates = &c.Order.Reordered, &c.Order.Duplicates
	}
	if p.Clock.Synchronised {
		l.ErrorBoundNs = (*int64)(&p.Clock.ErrorBound)
	}
	for _, f := range [...]*record.Flaw{c.Flaw, p.Flaw} {
		if f != nil {
			l.Flaws = append(l.Flaws, flawEntry{cmp.Or(flawNames[f.Kind], "other"), f.Detail})
		}
	}
	return l
}

func openFile(path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, fmt.Errorf("record file: %w", err)
	}
	// O_NONBLOCK makes a FIFO without a reader an error instead of a hang.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	if err != nil {
		return nil, fmt.Errorf("record file: %w", err)
	}
	return f, nil
}

func startFile(file *os.File, log *slog.Logger) *recordFile {
	f := &recordFile{file: file}
	f.encode = json.NewEncoder(&f.lines)
	f.encode.SetEscapeHTML(false)
	f.start(file.Name(), log, f.drain)
	return f
}

func (f *recordFile) reopen(file *os.File) {
	f.mu.Lock()
	f.name = file.Name()
	f.mu.Unlock()
	if unused := f.reopened.Swap(file); unused != nil {
		unused.Close()
	}
	f.backlog.wake()
}

func (f *recordFile) drain(ctx context.Context) {
	defer func() { f.file.Close() }()
	for {
		closing := f.isClosing()
		e := f.backlog.take()
		if file := f.reopened.Swap(nil); file != nil {
			f.file.Close()
			f.file = file
		}
		switch {
		case ctx.Err() != nil, e == nil && closing:
			return
		case e != nil:
			f.write(ctx, e)
			f.backlog.done(e, 0)
		default:
			select {
			case <-f.backlog.ready:
			case <-f.closing:
			}
		}
	}
}

func (f *recordFile) write(ctx context.Context, e *entry) {
	file := f.file
	defer context.AfterFunc(ctx, func() { _ = file.SetWriteDeadline(time.Now()) })() // frees a write to a full pipe
	added := func(err error) {
		if err != nil {
			f.backlog.drop(1)
			f.setProblem(err)
		}
		if f.lines.Len() >= writeSize {
			f.flush()
		}
	}
	if r := e.report; r != nil {
		for i := range r.Counts {
			added(f.encode.Encode(lineOf(&r.Progress, &r.Counts[i])))
		}
	}
	for i := range e.results {
		added(f.encode.Encode(&e.results[i]))
	}
	for i := range e.alarms {
		added(f.encode.Encode(&e.alarms[i]))
	}
	f.flush()
}

var newline = []byte{'\n'}

// flush writes the lines that wait. What a full disk refuses is dropped, in whole lines.
func (f *recordFile) flush() {
	b := f.lines.Bytes()
	if len(b) == 0 {
		return
	}
	defer f.lines.Reset()
	var n int
	var err error
	if f.torn {
		_, err = f.file.Write(newline)
	}
	if err == nil {
		n, err = f.file.Write(b)
		stub := n - (bytes.LastIndexByte(b[:n], '\n') + 1)
		f.torn = stub > 0 && f.cut(stub) != nil
	}
	f.sent.Add(uint64(bytes.Count(b[:n], newline)))
	f.backlog.drop(bytes.Count(b[n:], newline))
	f.setProblem(err)
}

// cut takes n bytes off the file's end.
func (f *recordFile) cut(n int) error {
	size, err := f.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	return f.file.Truncate(size - int64(n))
}
