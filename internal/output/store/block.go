package store

import (
	"github.com/golang/snappy"

	"github.com/altmark/altmark/internal/measure/record"
)

// buckets is the number of groups that flows are hashed into. It and
// [bucketOf] are part of the format.
const buckets = 256

func bucketOf(k record.FlowKey) int { return int(k.Uint64() * 0x9e3779b97f4a7c15 >> 56) }

// An entry is one series' part of a block. Its body stays encoded, so that a
// reader passes over the other flows of the bucket cheaply.
type entry struct {
	record.Series
	body []byte
}

// The numbers in the functions below are stored. Never change or reuse one.

func entryFields(c *codec, e *entry) {
	number(c, 1, &e.Origin)
	number(c, 2, &e.ID)
	number(c, 3, &e.Receiver)
	if c.reading {
		e.body, _ = c.getBytes(4)
	} else {
		text(c, 4, &e.body)
	}
}

// resultFields leaves out the series, which the entry holds.
func resultFields(c *codec, r *record.Result) {
	text(c, 1, &r.Flow)
	number(c, 2, &r.Period)
	number(c, 3, &r.PeriodNs)
	text(c, 4, &r.Status)
	text(c, 5, &r.Reason)
	message(c, 6, &r.Figures, figuresFields)
	messages(c, 7, &r.Segments, segmentFields)
	flag(c, 8, &r.Ambiguous)
	optional(c, 9, &r.Reordered)
	optionalFloat(c, 10, &r.ReorderRate)
	optional(c, 11, &r.Duplicates)
	optionalMessage(c, 12, &r.Reverse, keyFields)
	optional(c, 13, &r.TwoWayDelayNs)
	number(c, 14, &r.AveragePeriods)
	optional(c, 15, &r.AverageLost)
	optional(c, 16, &r.AverageDelayNs)
	optional(c, 17, &r.Unmarked)
	optionalFloat(c, 18, &r.UnmeasuredShare)
}

func keyFields(c *codec, k *record.FlowKey) {
	number(c, 1, &k.Origin)
	number(c, 2, &k.ID)
}

func segmentFields(c *codec, s *record.Segment) {
	numbers(c, 1, &s.From)
	numbers(c, 2, &s.To)
	message(c, 3, &s.Figures, figuresFields)
}

func figuresFields(c *codec, f *record.Figures) {
	optional(c, 1, &f.Sent)
	optional(c, 2, &f.Received)
	optional(c, 3, &f.Lost)
	optional(c, 4, &f.LostOctets)
	optional(c, 5, &f.DelayNs)
	optional(c, 6, &f.ErrorBoundNs)
	optional(c, 7, &f.FirstDelayNs)
	optional(c, 8, &f.MeanDelayNs)
	flag(c, 9, &f.MeanApproximate)
	optional(c, 10, &f.JitterNs)
	optionalMessage(c, 11, &f.Spread, spreadFields)
}

func spreadFields(c *codec, s *record.Spread) {
	number(c, 1, &s.Samples)
	number(c, 2, &s.MinNs)
	number(c, 3, &s.P50Ns)
	number(c, 4, &s.P90Ns)
	number(c, 5, &s.P99Ns)
	number(c, 6, &s.MaxNs)
}

func (e entry) result() (record.Result, error) {
	r := record.Result{Type: "result", FlowKey: e.FlowKey, Receiver: e.Receiver}
	c := reader(e.body)
	resultFields(c, &r)
	return r, c.err()
}

// A packer builds blocks: entries one after another, compressed with Snappy.
type packer struct {
	block, body codec
	entry       entry
	packed      []byte
}

func (p *packer) addEntry(e *entry) { message(&p.block, 1, e, entryFields) }

// add appends an entry whose body is v.
func add[T any](p *packer, s record.Series, v *T, fields func(*codec, *T)) {
	p.body.buf = p.body.buf[:0]
	fields(&p.body, v)
	p.entry = entry{s, p.body.buf}
	p.addEntry(&p.entry)
}

// finish returns the block, which lasts until the next call, and starts another.
func (p *packer) finish() []byte {
	p.packed = snappy.Encode(p.packed[:cap(p.packed)], p.block.buf)
	p.block.buf = p.block.buf[:0]
	return p.packed
}

// An unpacker reads blocks, reusing its memory.
type unpacker struct{ plain []byte }

// maxExpansion is more than Snappy can achieve, and stops a damaged length
// from taking all memory.
const maxExpansion = 32

// each calls visit for the entries of a block. Their bodies last until the next block.
func (u *unpacker) each(block []byte, visit func(entry) error) error {
	size, err := snappy.DecodedLen(block)
	if err != nil || size > maxExpansion*len(block) {
		return errDamaged
	}
	if u.plain, err = snappy.Decode(u.plain[:cap(u.plain)], block); err != nil {
		return errDamaged
	}
	c := reader(u.plain)
	var e entry
	for body, ok := c.getBytes(1); ok; body, ok = c.getBytes(1) {
		if within(c, body, &e, entryFields); c.damaged {
			break
		}
		if err := visit(e); err != nil {
			return err
		}
	}
	return c.err()
}
