// Package compat holds this tree to the last release: its exported API, the
// files that it wrote, and its agents and collectors running beside today's.
// release.sh names the release, and builds it.
package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/altmark/altmark/internal/lab"
)

// command runs as the user who called sudo, if one did, so that Go's cache stays theirs.
func command(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, new(strings.Builder)
	uid, noUser := strconv.ParseUint(os.Getenv("SUDO_UID"), 10, 32)
	gid, noGroup := strconv.ParseUint(os.Getenv("SUDO_GID"), 10, 32)
	// A checkout of root's own is built as root.
	var here syscall.Stat_t
	if noUser == nil && noGroup == nil && os.Geteuid() == 0 && syscall.Stat(".", &here) == nil && here.Uid == uint32(uid) {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	}
	return cmd
}

// run returns what a program prints in a directory.
func run(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	cmd := command(dir, program, args...)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v, in %s: %v\n%s%s", cmd, dir, err, out, cmd.Stderr)
	}
	return string(out)
}

var buildRelease = sync.OnceValues(func() (dir, problem string) {
	cmd := command(".", "./release.sh")
	out, err := cmd.Output()
	if err != nil {
		return "", cmd.Stderr.(*strings.Builder).String() + err.Error()
	}
	return strings.TrimSpace(string(out)), ""
})

// releaseTree returns the root of the release's source.
func releaseTree(t *testing.T) string {
	t.Helper()
	dir, problem := buildRelease()
	if problem != "" {
		lab.Unavailable(t, "%s", problem)
	}
	return dir
}

// age says which altmark a node runs.
type age bool

const released, today age = true, false

func (a age) binary(t *testing.T) string {
	t.Helper()
	if a == released {
		return filepath.Join(releaseTree(t), "bin", "altmark")
	}
	return lab.Binary(t)
}

// agent prepares an agent of this age.
func (a age) agent(t *testing.T, n *lab.Node, toml string) *lab.Agent {
	t.Helper()
	n.Lab().PathCheck = a == released // which does not know the key
	agent, binary := n.NewAgent(toml), a.binary(t)
	agent.Prepare = func(cmd *exec.Cmd) { cmd.Path = binary }
	return agent
}

// collector starts a collector of this age. Its next start is as today's.
func (a age) collector(t *testing.T, l *lab.Lab, toml string) *lab.Collector {
	t.Helper()
	l.Binary = a.binary(t)
	defer func() { l.Binary = "" }()
	return l.Collector(toml)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
