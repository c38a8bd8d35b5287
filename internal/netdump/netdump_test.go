package netdump

import (
	"errors"
	"io"
	"slices"
	"testing"

	raw "github.com/mdlayher/netlink"
	"github.com/mdlayher/netlink/nltest"
	"github.com/vishvananda/netlink"
)

func TestRepeat(t *testing.T) {
	type answer struct {
		objects []int
		err     error
	}
	cut := func(objects ...int) answer { return answer{objects, netlink.ErrDumpInterrupted} }
	for name, c := range map[string]struct {
		answers []answer
		want    answer
	}{
		"whole at once":  {[]answer{{[]int{1, 2}, nil}}, answer{[]int{1, 2}, nil}},
		"whole at last":  {[]answer{cut(1, 3), {[]int{1, 2}, nil}}, answer{[]int{1, 2}, nil}},
		"never whole":    {[]answer{cut(1, 3), cut(1, 2), cut(2, 2), cut(4, 1)}, answer{[]int{4, 1, 2, 3}, nil}},
		"a real failure": {[]answer{cut(1), {nil, io.EOF}}, answer{nil, io.EOF}},
	} {
		got, err := repeat(func() ([]int, error) {
			a := c.answers[0]
			c.answers = c.answers[1:]
			return a.objects, a.err
		}, func(n int) int { return n })
		if !slices.Equal(got, c.want.objects) || !errors.Is(err, c.want.err) || len(c.answers) > 0 {
			t.Errorf("%s: got %v and %v, with %d answers left", name, got, err, len(c.answers))
		}
	}
}

func TestMessagesHeedsTheKernelsFlag(t *testing.T) {
	flags := raw.DumpInterrupted
	conn := nltest.Dial(func(requests []raw.Message) ([]raw.Message, error) {
		reply := raw.Message{Header: raw.Header{Flags: flags, Sequence: requests[0].Header.Sequence, PID: nltest.PID}}
		flags = 0
		return []raw.Message{reply}, nil
	})
	defer conn.Close()
	replies, err := Messages(conn, raw.Message{Header: raw.Header{Flags: raw.Request | raw.Dump}})
	if err != nil || len(replies) != 1 || replies[0].Header.Flags != 0 {
		t.Errorf("got %+v and %v", replies, err)
	}
}
