package lab

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Process is a program that runs in a node. It is killed when the test ends.
type Process struct {
	t    T
	name string
	cmd  *exec.Cmd
	log  logBuffer
	done chan struct{}
}

// Run runs a program to its end, and returns its output. A status other than
// 0 ends the test. A name without a slash is found by [Tool].
func (n *Node) Run(program string, args ...string) string {
	n.t.Helper()
	out, status := n.Exec(program, args...)
	if status != 0 {
		n.t.Fatalf("%s %s, in %s: status %d\n%s", program, strings.Join(args, " "), n.Name, status, out)
	}
	return out
}

// Exec is [Node.Run] for a program that may fail.
func (n *Node) Exec(program string, args ...string) (output string, status int) {
	n.t.Helper()
	p := n.spawn(n.command(program, args))
	status = p.Wait()
	return p.Log(), status
}

// Start starts a program, and collects its output.
func (n *Node) Start(program string, args ...string) *Process {
	n.t.Helper()
	return n.StartCmd(n.command(program, args))
}

// StartCmd is [Node.Start] for a command with its own environment, input or
// credentials. It collects the outputs that are nil.
func (n *Node) StartCmd(cmd *exec.Cmd) *Process {
	n.t.Helper()
	p := n.spawn(cmd)
	n.t.Cleanup(func() {
		if n.t.Failed() {
			n.t.Logf("--- log of %s\n%s", p.name, tail(p.Log(), 40))
		}
	})
	return p
}

func (n *Node) command(program string, args []string) *exec.Cmd {
	n.t.Helper()
	if !strings.Contains(program, "/") {
		program = Tool(n.t, program)
	}
	return exec.Command(program, args...)
}

func (n *Node) spawn(cmd *exec.Cmd) *Process {
	n.t.Helper()
	p := &Process{t: n.t, name: filepath.Base(cmd.Path) + " in " + n.Name, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.log
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// In a group of its own, it does not get the terminal's Ctrl-C before the lab
	// does. A session would do that too, but nice has no effect between sessions.
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	cmd.WaitDelay = 5 * time.Second
	started := make(chan error)
	go func() {
		defer close(p.done)
		// Pdeathsig comes when the parent thread ends, so keep that thread.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := n.Try(cmd.Start)
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState has the outcome.
		}
	}()
	check(n.t, <-started, "start "+p.name)
	withdrawFavour(p.Pid())
	n.t.Cleanup(func() {
		p.Kill()
		if _, report, found := strings.Cut(p.Log(), "WARNING: DATA RACE"); found {
			n.t.Errorf("%s has a data race:%s", p.name, report[:min(len(report), 8000)])
		}
	})
	return p
}

// Pid returns the process's ID.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Log returns what it has written to stdout and stderr.
func (p *Process) Log() string { return p.log.String() }

// Running reports whether it has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal sends it a signal.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	check(p.t, p.cmd.Process.Signal(sig), "signal "+p.name)
}

// Wait returns its exit status, which is -1 if a signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, p.name+" to exit", func() bool { return !p.Running() })
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM, and expects the status 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if status := p.Wait(); status != 0 {
		p.t.Fatalf("%s exited with status %d after SIGTERM", p.name, status)
	}
}

// Kill sends SIGKILL to it and its children, and waits until it has gone.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.Pid(), syscall.SIGKILL) // It may have just exited.
	}
	<-p.done
}

// WaitLog waits until the log holds the text.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	p.WaitLogCount(text, 1)
}

// WaitLogCount waits until the log holds the text n times.
func (p *Process) WaitLogCount(text string, n int) {
	p.t.Helper()
	p.waitFor(text, func(log string) bool { return strings.Count(log, text) >= n })
}

func (p *Process) waitFor(what string, found func(log string) bool) {
	p.t.Helper()
	Eventually(p.t, p.name+` to log "`+what+`"`, func() bool { return !p.Running() || found(p.Log()) })
	if !found(p.Log()) {
		p.t.Fatalf("%s ended (%v) before it logged %q:\n%s", p.name, p.cmd.ProcessState, what, tail(p.Log(), 5))
	}
}

func tail(text string, lines int) string {
	all := strings.Split(strings.TrimRight(text, "\n"), "\n")
	if strings.Contains(text, "\ngoroutine ") {
		lines = 300 // The cause of a crash is above its stacks.
	}
	return strings.Join(all[max(0, len(all)-lines):], "\n")
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
