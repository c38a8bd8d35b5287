package lab

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The watcher finds out when the machine was paused or starved, without a word
// from the product. It has a thread on each CPU, at the agents' priority, that
// sleeps briefly and notes when it wakes late. It is a process of its own, so
// that a busy test or its garbage collector cannot pass for a pause.
const (
	watcherName = "altmark-lab-watcher"
	// tick is the length of a thread's sleep. A pause is seen as up to that much shorter.
	tick = 5 * time.Millisecond
	// shortestPause is the least delay that is noted.
	shortestPause = 10 * time.Millisecond
)

// The watcher is this same program, started under another name.
func init() {
	if os.Args[0] == watcherName {
		if err := watch(); err != nil {
			fmt.Println(err)
		}
		os.Exit(0)
	}
}

// pause is a stretch of time in which some CPU did not run the watcher.
type pause struct{ From, To time.Time }

func (p pause) length() time.Duration { return p.To.Sub(p.From) }

func (p pause) String() string {
	return fmt.Sprintf("%v from %s", p.length().Round(time.Millisecond), p.From.Format("15:04:05.000"))
}

// join sorts pauses, and makes one of those that left no time to work between them.
func join(pauses []pause) (joined []pause) {
	slices.SortFunc(pauses, func(a, b pause) int { return a.From.Compare(b.From) })
	for _, p := range pauses {
		switch last := len(joined) - 1; {
		case last < 0 || p.From.Sub(joined[last].To) > 2*tick:
			joined = append(joined, p)
		case p.To.After(joined[last].To):
			joined[last].To = p.To
		}
	}
	return joined
}

// watch answers each line of its input with all pauses so far, until the input ends.
func watch() error {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	runtime.GOMAXPROCS(allowed.Count() + 1) // so that no thread waits for Go's scheduler
	var threads []chan []pause
	for cpu := 0; len(threads) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			seen := make(chan []pause)
			threads = append(threads, seen)
			go watchCPU(cpu, seen)
		}
	}
	for questions := bufio.NewScanner(os.Stdin); questions.Scan(); {
		var all []pause
		// A thread answers only once it runs, so a pause that is still going on is waited for.
		for _, seen := range threads {
			all = append(all, <-seen...)
		}
		if err := json.NewEncoder(os.Stdout).Encode(join(all)); err != nil {
			return err
		}
	}
	return nil
}

// watchCPU offers the pauses of one CPU each time that it wakes.
func watchCPU(cpu int, seen chan<- []pause) {
	runtime.LockOSThread()
	var only unix.CPUSet
	only.Set(cpu)
	_ = unix.SchedSetaffinity(0, &only) // Unpinned, it sees fewer pauses, and so excuses less.
	var pauses []pause
	for last := time.Now(); ; {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(tick))), nil) // A signal only shortens one sleep.
		now := time.Now()
		if p := (pause{last.Add(tick), now}); p.length() >= shortestPause {
			pauses = append(pauses, p)
		}
		last = now
		select {
		case seen <- pauses:
		default:
		}
	}
}

// watcher is a test's side of the watcher process.
type watcher struct {
	pid int

	mu        sync.Mutex
	questions *json.Encoder
	answers   *json.Decoder
}

// theWatcher starts the watcher that all the labs of this process share. It
// ends with this process, which holds the other end of its input.
var theWatcher = sync.OnceValues(func() (*watcher, error) {
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{watcherName}, SysProcAttr: &syscall.SysProcAttr{Setpgid: true}}
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	w := &watcher{pid: cmd.Process.Pid, questions: json.NewEncoder(in), answers: json.NewDecoder(out)}
	_, err = w.pauses() // It answers once it watches.
	favour(w.pid)
	return w, err
})

// pauses returns all pauses so far, in order.
func (w *watcher) pauses() (all []pause, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.questions.Encode("pauses"); err != nil {
		return nil, err
	}
	err = w.answers.Decode(&all)
	return all, err
}
