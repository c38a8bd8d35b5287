package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize limits a configuration, in bytes: its file and its drop-ins together.
const MaxSize = 64 << 20

var errTooLarge = fmt.Errorf("the configuration is larger than the limit of %d MiB", MaxSize>>20)

// Config is the configuration of an agent or of a collector. One of them is set.
type Config struct {
	Agent     *Agent
	Collector *Collector
	// Files lists the file and the drop-ins that were used.
	Files []string
}

// LoadAgent reads an agent's file, and the conf.d directory beside it. An error in them is [Mistakes].
func LoadAgent(path string) (*Agent, []Warning, error) {
	c, warnings, err := new(reader).load(path, agentProgram)
	return c.Agent, warnings, err
}

// LoadCollector reads a collector's file, as [LoadAgent] reads an agent's.
func LoadCollector(path string) (*Collector, []Warning, error) {
	c, warnings, err := new(reader).load(path, collectorProgram)
	return c.Collector, warnings, err
}

// Load reads a file of either kind, which it tells by the tables.
func Load(path string) (Config, []Warning, error) { return new(reader).load(path, nil) }

// Parse reads a configuration of either kind that is in no file, so its mistakes have no place.
func Parse(toml []byte) (Config, error) {
	r := &reader{}
	var c Config
	if root := r.parseFile("", toml); root != nil {
		c = r.config(root, programOf(root))
	}
	c, _, err := finish(r, c)
	return c, err
}

// program is one of the two kinds of configuration.
type program struct {
	whose  string
	tables []string
}

var (
	agentProgram     = &program{"an agent's", []string{"node", "time", "datapath", "tunnel", "report", "notify", "metrics", "flow", "expect"}}
	collectorProgram = &program{"a collector's", []string{"collector", "link", "sla"}}
)

// programOf returns the program that a file has tables of: the agent if it has some of both, and nil if none.
func programOf(t *table) *program {
	for _, p := range []*program{agentProgram, collectorProgram} {
		if slices.ContainsFunc(t.nodes, func(n node) bool { return n.sub != nil && slices.Contains(p.tables, n.key) }) {
			return p
		}
	}
	return nil
}

func (r *reader) load(path string, want *program) (Config, []Warning, error) {
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return Config{}, nil, err
	}
	room := int64(MaxSize)
	data, err := readFile(path, &room)
	if err != nil {
		return Config{}, nil, err
	}
	r.dir = dir
	root := r.parseFile(path, data)
	if root == nil {
		return finish(r, Config{})
	}
	is := programOf(root)
	switch {
	case want == nil && is == nil:
		want = agentProgram
	case want == nil:
		want = is
	case is != nil && is != want && root.find(want.tables[0]) == nil:
		r.mistake(place{}, "this is %s configuration, and %s is needed, with a [%s] table", is.whose, want.whose, want.tables[0])
		return finish(r, Config{})
	}

	files := []string{path}
	dropIns, err := r.dropIns(path)
	if err != nil {
		return Config{}, nil, err
	}
	for _, name := range dropIns {
		if data, err = readFile(name, &room); err != nil {
			return Config{}, nil, err
		}
		before := r.mistakes
		t := r.parseFile(name, data)
		if t == nil {
			continue
		}
		// An agent and a collector on one machine share the directory.
		if is := programOf(t); is != nil && is != want && t.find(want.tables[0]) == nil {
			r.mistakes = before
			continue
		}
		root.nodes = append(root.nodes, t.nodes...)
		files = append(files, name)
	}
	c := r.config(root, want)
	c.Files = files
	return finish(r, c)
}

// config reads an agent's configuration, unless a collector's is wanted.
func (r *reader) config(root *table, want *program) Config {
	if want == collectorProgram {
		return Config{Collector: r.collector(root)}
	}
	return Config{Agent: r.agent(root)}
}

// dropIns lists conf.d/*.toml beside a file, in order of name.
func (r *reader) dropIns(path string) ([]string, error) {
	dir := filepath.Join(filepath.Dir(path), "conf.d")
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var names []string
	for _, e := range entries {
		name, ext := filepath.Join(dir, e.Name()), strings.ToLower(filepath.Ext(e.Name()))
		switch {
		case e.IsDir() || strings.HasPrefix(e.Name(), "."):
		case ext == ".toml":
			names = append(names, name)
		case ext == ".conf" || ext == ".txt" || ext == "":
			r.files = append(r.files, name)
			r.warn(place{file: int32(len(r.files) - 1)}, "not read: a drop-in's name ends in .toml")
		}
	}
	return names, nil
}

// readFile reads a file, or a pipe, and takes its size from room.
func readFile(path string, room *int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	tooLarge := Mistakes{{File: path, Message: errTooLarge.Error()}}
	if info.Size() > *room {
		return nil, tooLarge
	}
	buffer := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	size, err := buffer.ReadFrom(io.LimitReader(f, *room+1))
	if err != nil {
		return nil, err
	}
	if *room -= size; *room < 0 {
		return nil, tooLarge
	}
	return buffer.Bytes(), nil
}

// parseFile returns nil for a file that is refused as a whole.
func (r *reader) parseFile(name string, data []byte) *table {
	r.files = append(r.files, name)
	at := place{file: int32(len(r.files) - 1)}
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			r.mistake(at, "cannot decode the file (%v); save it as UTF-8", err)
			return nil
		}
	}
	if bytes.IndexByte(data, 0) >= 0 {
		r.mistake(at, "this is not a text file")
		return nil
	}
	// Files that were joined with cat have a byte-order mark where each began.
	text := strings.ReplaceAll(strings.TrimLeft(string(data), "\ufeff"), "\r\n", "\n")
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r", "\n"), "\n\ufeff", "\n")
	return r.parse(at.file, strings.TrimSuffix(text, "\x1a"))
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, or by the
// zero bytes of a first character that is ASCII. It returns nil for UTF-8.
func wideEncoding(data []byte) encoding.Encoding {
	if len(data) < 4 {
		return nil
	}
	ascii := func(b byte) bool { return b > 0 && b < utf8.RuneSelf }
	little := data[0] == 0xff && data[1] == 0xfe || ascii(data[0]) && data[1] == 0
	big := func(b []byte) bool { return b[0] == 0xfe && b[1] == 0xff || b[0] == 0 && ascii(b[1]) }
	switch {
	case little && data[2] == 0 && data[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case data[0] == 0 && data[1] == 0 && big(data[2:]):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case little:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case big(data):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
