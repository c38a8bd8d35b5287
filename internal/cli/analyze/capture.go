package analyze

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/altmark/altmark/internal/wire/option"
)

const (
	gzipMagic   = "\x1f\x8b"
	pcapngMagic = "\n\r\r\n"
	// disorder is how far timestamps may go back without a step: cores stamp packets independently.
	disorder = int64(20 * time.Millisecond)
)

// span is a stretch of time. Its zero value is empty.
type span struct{ from, to int64 }

func (s *span) extend(t int64) {
	if s.from == 0 || t < s.from {
		s.from = t
	}
	s.to = max(s.to, t)
}

func (s span) overlaps(o span) bool { return s.from != 0 && s.from <= o.to && o.from <= s.to }
func (s span) covers(o span) bool   { return s.from != 0 && s.from <= o.from && o.to <= s.to }

// capture is what a file says of itself, besides its marked packets.
type capture struct {
	name    string
	frames  uint64
	covered span
	stepped span // in which its timestamps went back
	// cut holds the packets whose option, if they have one, is beyond the snap
	// length. It is indexed by the scope of the flows that may be among them.
	cut        [option.Segment + 1]span
	cutGeneve  span // the same, for the flows in Geneve
	dropped    uint64
	countsDrop bool // the file has statistics, so dropped is known
}

// hides reports whether the snap length may hide some of a flow's packets in a stretch of time.
func (c *capture) hides(f *flow, during span) bool {
	if f.inGeneve {
		return c.cutGeneve.overlaps(during)
	}
	return c.cut[f.scope].overlaps(during)
}

// frame is one record of a file.
type frame struct {
	data []byte
	link layers.LinkType
	gopacket.CaptureInfo
}

// progressReader reports how much of a file has been read.
type progressReader struct {
	io.Reader
	read   int64
	report func(read int64)
}

func (r *progressReader) Read(b []byte) (int, error) {
	n, err := r.Reader.Read(b)
	r.read += int64(n)
	r.report(r.read)
	return n, err
}

// readFile hands each marked packet of a file to visit.
func readFile(path string, o *Options, visit func(*packet) error) (*capture, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	defer o.Progress(path, -1, info.Size())
	c := &capture{name: path}
	if err := c.read(&progressReader{Reader: f, report: func(read int64) { o.Progress(path, read, info.Size()) }}, o, visit); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func (c *capture) read(r io.Reader, o *Options, visit func(*packet) error) error {
	next, err := c.open(r)
	if err != nil {
		return fmt.Errorf("not a pcap or pcapng file: %w", err)
	}
	var p packet
	latest := map[int]int64{} // by interface, as a file may hold them in turns
	for {
		f, err := next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			o.Note(fmt.Sprintf("%s is cut short; its first %d packets are used", c.name, c.frames))
			return nil
		case err != nil:
			return fmt.Errorf("packet %d: %w", c.frames+1, err)
		}
		c.frames++
		t, ok := instant(f.Timestamp)
		if !ok {
			return fmt.Errorf("packet %d has no usable timestamp", c.frames)
		}
		c.covered.extend(t)
		if before := latest[f.InterfaceIndex]; t < before-disorder {
			c.stepped.extend(t)
			c.stepped.extend(before)
		}
		latest[f.InterfaceIndex] = t
		ip, err := p.unframe(&f)
		if err != nil {
			return fmt.Errorf("packet %d: %w", c.frames, err)
		}
		if ip == nil {
			continue
		}
		p.time = t
		if p.parse(ip, len(f.data) < f.Length, o) && !p.isCheck() {
			if err := visit(&p); err != nil {
				return err
			}
		}
		for scope := p.hidden; scope <= option.Segment; scope++ {
			c.cut[scope].extend(t)
		}
		if p.hiddenInGeneve {
			c.cutGeneve.extend(t)
		}
	}
}

// instant accepts the years 1970 to 2106, but for the first hours, where period numbers could go under zero.
func instant(t time.Time) (ns int64, ok bool) {
	return t.UnixNano(), t.Unix() >= 2*3600 && t.Unix() <= math.MaxUint32
}

// open returns a function that gives one frame after another. A frame is valid until the next call.
func (c *capture) open(r io.Reader) (next func() (frame, error), err error) {
	buffered := bufio.NewReaderSize(r, 1<<16)
	if magic, _ := buffered.Peek(len(gzipMagic)); string(magic) == gzipMagic {
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, err
		}
		buffered = bufio.NewReader(unzipped)
	}
	if magic, _ := buffered.Peek(len(pcapngMagic)); string(magic) == pcapngMagic {
		return c.openNg(buffered)
	}
	reader, err := pcapgo.NewReader(buffered)
	if err != nil {
		return nil, err
	}
	return func() (frame, error) {
		data, info, err := reader.ZeroCopyReadPacketData()
		return frame{data, reader.LinkType(), info}, err
	}, nil
}

func (c *capture) openNg(r io.Reader) (next func() (frame, error), err error) {
	reader, err := pcapgo.NewNgReader(r, pcapgo.NgReaderOptions{WantMixedLinkType: true, StatisticsCallback: c.statistics})
	if err != nil {
		return nil, err
	}
	return func() (frame, error) {
		data, info, options, err := reader.ZeroCopyReadPacketDataWithOptions()
		if err != nil {
			return frame{}, err
		}
		if options.DropCount != nil {
			c.dropped = max(c.dropped, *options.DropCount)
		}
		link, _ := info.AncillaryData[0].(layers.LinkType)
		return frame{data, link, info}, nil
	}, nil
}

func (c *capture) statistics(_ int, s pcapgo.NgInterfaceStatistics) {
	if s.PacketsDropped != pcapgo.NgNoValue64 {
		c.dropped, c.countsDrop = max(c.dropped, s.PacketsDropped), true
	}
}
