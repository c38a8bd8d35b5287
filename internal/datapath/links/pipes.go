package links

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/altmark/altmark/internal/datapath/bpf"
	"github.com/altmark/altmark/internal/datapath/loop"
	"github.com/altmark/altmark/xsk"
)

// InFlight is how long a packet that the kernel has just steered may take to reach its socket.
const InFlight = 5 * time.Millisecond

const pipePrefix = "altmark"

var pipeName = regexp.MustCompile(`^` + pipePrefix + `[0-9]+$`)

// pipes are the veth pairs, the sockets and their memory. They are built and replaced together.
type pipes struct {
	veths []*xsk.Pipe
	hooks []*bpf.Hooks
	loops []loop.Sockets

	wanted   []directLink
	first    map[int]int    // by interface in direct mode: the number of its first socket
	problems map[int]string // by interface: why it is not in direct mode
}

// removeStalePipes deletes the pipes that a killed agent left.
func removeStalePipes() error {
	var names []string
	for queue := range bpf.MaxQueues {
		names = append(names, fmt.Sprint(pipePrefix, queue))
	}
	links, err := List(nil, names)
	for _, l := range links {
		if l.Type() == "veth" && pipeName.MatchString(l.Attrs().Name) {
			err = errors.Join(err, (&xsk.Pipe{Near: l.Attrs().Index}).Close())
		}
	}
	return err
}

func openPipes(o *Options, direct []directLink) (_ *pipes, err error) {
	p := &pipes{wanted: direct, first: map[int]int{}, problems: map[int]string{}}
	defer func() {
		if err != nil {
			err = errors.Join(err, p.close())
		}
	}()
	// A frame never passes from one loop to another, so each has a UMEM of its own.
	for queue := range o.Loops.Len() {
		sockets := 1
		for _, d := range direct {
			sockets += (d.queues - queue + o.Loops.Len() - 1) / o.Loops.Len()
		}
		memory, err := xsk.NewUMEM(min(sockets, bpf.MaxSockets), o.Frames)
		if err != nil {
			return nil, err
		}
		p.loops = append(p.loops, loop.Sockets{Memory: memory})
	}

	maxLen := loop.MaxPacket
	if o.Jumbo {
		maxLen = loop.MaxJumboPacket
	}
	for queue := range o.Loops.Len() {
		// A packet comes back longer than it went.
		pipe, err := xsk.NewPipe(xsk.PipeOptions{
			Name: fmt.Sprint(pipePrefix, queue), MTU: maxLen + loop.Overhead + xsk.Headroom, Backlog: 2 * o.Frames, Program: o.Kernel.PipeProgram(o.Jumbo),
		})
		if err != nil {
			return nil, err
		}
		p.veths = append(p.veths, pipe)
		hooks, err := o.Kernel.AttachPipe(pipe.Near, pipe.Far)
		if err != nil {
			return nil, err
		}
		p.hooks = append(p.hooks, hooks...)
		if err := p.bind(o, queue, queue, xsk.Options{Ifindex: pipe.Far, SendQueue: xsk.PipeSendQueue}); err != nil {
			return nil, err
		}
		o.Kernel.Socket(queue).SetPipe(pipe.Near)
		o.Kernel.SetPipes(o.Loops.Len(), maxLen, pipe.Room)
	}

	number := bpf.MaxQueues
	for _, d := range direct {
		if err := p.bindDirect(o, d, number); err != nil {
			p.problems[d.index] = err.Error()
		}
		number += d.queues
	}
	o.Loops.SetSockets(p.loops)
	return p, nil
}

// bind gives a loop a new socket, which the kernel programs know by its number.
func (p *pipes) bind(o *Options, queue, number int, where xsk.Options) error {
	l := &p.loops[queue]
	s, err := l.Memory.Open(where)
	if err != nil {
		return err
	}
	socket := loop.Socket{XSK: s, State: o.Kernel.Socket(number), Ifindex: uint32(where.Ifindex)}
	if s.ZeroCopy() {
		socket.Reserved = framesForCard(o.Frames)
	}
	l.All = append(l.All, socket)
	return o.Kernel.SetSocket(number, s.FD())
}

func (p *pipes) bindDirect(o *Options, d directLink, number int) error {
	if number+d.queues > bpf.MaxSockets {
		return fmt.Errorf("direct mode serves %d queues in all", bpf.MaxSockets-bpf.MaxQueues)
	}
	for queue := range d.queues {
		// Were they all to transmit, the kernel's memory would grow by the square of the queues.
		where := xsk.Options{Ifindex: d.index, Queue: queue, ZeroCopy: d.zeroCopy, BusyPoll: o.BusyPoll, ReceiveOnly: queue >= o.Loops.Len()}
		if err := p.bind(o, queue%o.Loops.Len(), number+queue, where); err != nil {
			return err
		}
	}
	p.first[d.index] = number
	return nil
}

// zeroCopy reports whether none of direct mode's sockets copies.
func (p *pipes) zeroCopy() bool {
	return !slices.ContainsFunc(p.loops, func(l loop.Sockets) bool {
		return slices.ContainsFunc(l.All[1:], func(s loop.Socket) bool { return !s.XSK.ZeroCopy() })
	})
}

// closePipes lets the packets that are on their way through, and then takes the pipes down.
func (k *Keeper) closePipes() error {
	if k.pipes == nil {
		return nil
	}
	k.o.Loops.Withdraw()
	for queue := range k.pipes.veths {
		k.o.Kernel.Socket(queue).SetPipe(0)
	}
	// Direct mode's program stays, and the next sockets may have other numbers.
	err := errors.Join(k.steering.stop(), k.o.Kernel.SetPorts(nil))
	time.Sleep(InFlight)
	k.o.Loops.DropSockets()
	k.countLosses()
	err = errors.Join(err, k.pipes.close())
	k.pipes, k.ports, k.losses.pipeDrops = nil, nil, 0
	return err
}

func (p *pipes) close() error {
	var err error
	for _, pipe := range p.veths {
		err = errors.Join(err, pipe.Close())
	}
	for _, h := range p.hooks {
		err = errors.Join(err, h.Close())
	}
	for _, l := range p.loops {
		err = errors.Join(err, l.Memory.Close())
	}
	return err
}

// check returns the packets that the pipes have lost, or why they are broken.
func (p *pipes) check() (drops uint64, err error) {
	for _, pipe := range p.veths {
		n, err := pipe.Check()
		if err != nil {
			return 0, err
		}
		drops += n
	}
	for _, l := range p.loops {
		for _, s := range l.All {
			n, err := s.XSK.Drops()
			if err != nil {
				return 0, err
			}
			drops += n
		}
	}
	if slices.ContainsFunc(p.hooks, func(h *bpf.Hooks) bool { return !h.Intact() }) {
		return 0, errors.New("its veth lost a tc program")
	}
	return drops, nil
}
