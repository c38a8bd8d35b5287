package paths

import (
	"encoding/binary"

	"github.com/altmark/altmark/internal/wire/option"
)

// echo is the data of a probe, which its answer repeats.
type echo struct {
	token uint64
	round uint32
	probe probe
	flags echoFlags
}

type echoFlags uint8

const (
	notWrapping echoFlags = 1 << iota // a source says so of its tunnel
	leaving                           // an end adds this to its answers as it stops
)

func (e echo) encode() []byte {
	b := binary.BigEndian.AppendUint64([]byte(option.CheckMagic), e.token)
	return append(binary.BigEndian.AppendUint32(b, e.round), byte(e.probe), byte(e.flags), 0, 0)
}

// decodeEcho reads the end of a message.
func decodeEcho(b []byte) (e echo, ok bool) {
	if len(b) < option.CheckLen {
		return e, false
	}
	magic, b := b[len(b)-option.CheckLen:][:len(option.CheckMagic)], b[len(b)-option.CheckLen+len(option.CheckMagic):]
	e = echo{binary.BigEndian.Uint64(b), binary.BigEndian.Uint32(b[8:]), probe(b[12]), echoFlags(b[13])}
	return e, string(magic) == option.CheckMagic && e.probe < probes
}
