package ipfix

import (
	"cmp"
	"errors"
	"fmt"
)

// What one session may hold. An agent needs 8 templates, with about 130 fields in all.
const (
	maxTemplates = 128
	maxFields    = 2048
)

// Decoder reads the messages of one transport session, and keeps its templates.
type Decoder struct {
	enterprise uint32
	layouts    map[layoutKey]*layout
	fields     int // in all the layouts

	// The sequence number that is due. Only the latest domain is followed, as an agent has one.
	domain, next uint32
	inSequence   bool
}

type layoutKey struct {
	domain uint32
	id     uint16
}

// layout is a template as an exporter has declared it.
type layout struct {
	kind    kind
	options bool
	fields  []field
	least   int // bytes in a record
}

type field struct {
	element element
	length  uint16
}

// NewDecoder returns a decoder that expects our elements under the given enterprise number.
func NewDecoder(enterprise uint32) *Decoder {
	return &Decoder{enterprise: cmp.Or(enterprise, DefaultEnterprise), layouts: map[layoutKey]*layout{}}
}

// Split is a [bufio.SplitFunc] that cuts a stream into messages.
func Split(data []byte, _ bool) (advance int, message []byte, err error) {
	if len(data) < headerSize {
		return 0, nil, nil
	}
	n, err := messageLength(data)
	if err != nil || len(data) < n {
		return 0, nil, err
	}
	return n, data[:n], nil
}

// ErrMalformed is wrapped by every error of [Split] and [Decoder.Decode].
var ErrMalformed = errors.New("malformed IPFIX")

func messageLength(b []byte) (int, error) {
	if len(b) < headerSize {
		return 0, fmt.Errorf("%w: %d bytes are too few for a header", ErrMalformed, len(b))
	}
	if v := be.Uint16(b); v != version {
		return 0, fmt.Errorf("%w: version %d, not %d", ErrMalformed, v, version)
	}
	n := int(be.Uint16(b[2:]))
	if n < headerSize {
		return 0, fmt.Errorf("%w: length %d is less than the header's", ErrMalformed, n)
	}
	return n, nil
}

// Decode reads one message into m, whose memory it uses again. m keeps no
// reference to b. After an error, nothing in m may be used.
func (d *Decoder) Decode(b []byte, m *Message) error {
	n, err := messageLength(b)
	if err != nil {
		return err
	}
	if n != len(b) {
		return fmt.Errorf("%w: the header says %d bytes, but there are %d", ErrMalformed, n, len(b))
	}
	m.reset(int64(be.Uint32(b[4:])))
	sequence, domain := be.Uint32(b[8:]), be.Uint32(b[12:])
	if err := d.sets(b[headerSize:], domain, m); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	ahead := int32(sequence - d.next)
	if d.inSequence && domain == d.domain {
		if ahead < 0 && sequence != 0 {
			return nil // overtaken or repeated
		}
		m.Missed = int(max(ahead, 0))
	}
	d.domain, d.next, d.inSequence = domain, sequence+uint32(m.Records), m.Undecoded == 0
	return nil
}

func (d *Decoder) sets(b []byte, domain uint32, m *Message) error {
	for len(b) > 0 {
		if len(b) < setHeaderSize {
			return fmt.Errorf("%d stray bytes after the last set", len(b))
		}
		id, n := be.Uint16(b), int(be.Uint16(b[2:]))
		if n < setHeaderSize || n > len(b) {
			return fmt.Errorf("set %d has length %d, with %d bytes left", id, n, len(b))
		}
		var err error
		body := b[setHeaderSize:n]
		if id == templateSet || id == optionsSet {
			err = d.templates(body, domain, id)
		} else if l := d.layouts[layoutKey{domain, id}]; l != nil {
			err = l.records(body, m)
		} else {
			m.Undecoded++
		}
		if err != nil {
			return fmt.Errorf("set %d: %w", id, err)
		}
		b = b[n:]
	}
	return m.joinSamples()
}

var errCutShort = errors.New("a record is cut short")

func (d *Decoder) templates(b []byte, domain uint32, set uint16) error {
	options := set == optionsSet
	for len(b) >= 4 {
		id, count := be.Uint16(b), int(be.Uint16(b[2:]))
		b = b[4:]
		switch {
		case count == 0 && id == set: // withdraws all (RFC 7011, section 8.1)
			for key, l := range d.layouts {
				if key.domain == domain && l.options == options {
					d.withdraw(key)
				}
			}
			continue
		case count == 0 && id == 0: // padding
			continue
		case id < firstTemplateID:
			return fmt.Errorf("template ID %d is reserved", id)
		}
		// Even if the new definition is refused, the old one no longer holds.
		key := layoutKey{domain, id}
		d.withdraw(key)
		if count == 0 {
			continue
		}
		if len(d.layouts) >= maxTemplates || d.fields+count > maxFields {
			return fmt.Errorf("template %d: a session may have %d templates, with %d fields in all", id, maxTemplates, maxFields)
		}
		l := &layout{options: options, fields: make([]field, count)}
		var err error
		if b, err = l.parse(b, d.enterprise); err != nil {
			return fmt.Errorf("template %d: %w", id, err)
		}
		d.layouts[key] = l
		d.fields += count
	}
	return nil
}

func (d *Decoder) withdraw(key layoutKey) {
	if l := d.layouts[key]; l != nil {
		d.fields -= len(l.fields)
		delete(d.layouts, key)
	}
}

// byNumber finds an element by its number, which has the enterprise bit if it is ours.
var byNumber = func() map[uint16]element {
	m := map[uint16]element{}
	for e := unknown + 1; e < numElements; e++ {
		m[elements[e].number|uint16(bit(e.private(), enterpriseBit))] = e
	}
	return m
}()

// parse fills in l from the rest of a template record, and returns what follows it.
func (l *layout) parse(b []byte, enterprise uint32) ([]byte, error) {
	if l.options {
		if len(b) < 2 {
			return nil, errCutShort
		}
		if scope := int(be.Uint16(b)); scope == 0 || scope > len(l.fields) {
			return nil, fmt.Errorf("%d scope fields among %d", scope, len(l.fields))
		}
		b = b[2:]
	}
	var has [numElements]bool
	for i := range l.fields {
		if len(b) < 4 || b[0]&(enterpriseBit>>8) != 0 && len(b) < 8 {
			return nil, errCutShort
		}
		number, length := be.Uint16(b), be.Uint16(b[2:])
		e := byNumber[number]
		if b = b[4:]; number&enterpriseBit != 0 {
			if be.Uint32(b) != enterprise {
				e = unknown
			}
			b = b[4:]
		}
		// Empty fields would let a small message cost a great deal of work.
		if length == 0 {
			return nil, fmt.Errorf("field %d has length 0", i+1)
		}
		if !elements[e].typ.fits(length) {
			e = unknown
		}
		l.fields[i], has[e] = field{e, length}, true
		if length == variable {
			length = 1
		}
		l.least += int(length)
	}
	l.kind = recognise(&has)
	return b, nil
}

// recognise names a template by its elements, whatever its ID, their order and
// any others among them, so that a later agent can add elements. An earlier
// agent lacks the optional ones.
func recognise(has *[numElements]bool) kind {
next:
	// Each comes before those whose elements it includes.
	for _, k := range [...]kind{lossKind, delayKind, flowKind, flow4Kind, progressKind, statusKind, typeKind} {
		for _, e := range templates[k].fields {
			if !has[e] && !e.optional() {
				continue next
			}
		}
		return k
	}
	return foreignKind
}

// records reads a data set. What is too short for a record is padding.
func (l *layout) records(b []byte, m *Message) error {
	r := &m.row
	r.clearOptional()
	for len(b) >= l.least {
		for _, f := range l.fields {
			n := int(f.length)
			if n == variable {
				switch {
				case len(b) >= 1 && b[0] != longLength:
					n, b = int(b[0]), b[1:]
				case len(b) >= 3:
					n, b = int(be.Uint16(b[1:])), b[3:]
				}
			}
			if n > len(b) {
				return errCutShort
			}
			r.set(f.element, b[:n])
			b = b[n:]
		}
		if err := m.add(l.kind); err != nil {
			return err
		}
	}
	return nil
}

func (r *row) set(e element, value []byte) {
	switch {
	case dataTypes[elements[e].typ].size > 8:
		r.raw[e] = value
	case len(value) == 8:
		r.num[e] = be.Uint64(value)
	default:
		var v uint64
		for _, c := range value {
			v = v<<8 | uint64(c)
		}
		r.num[e] = v
	}
}
