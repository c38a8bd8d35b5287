// Vm runs the tests named TestVM… on Debian's kernel, in one boot of an
// emulated machine that reaches no network and sees this one's files read-only.
//
//	go run ./test/vm [-run REGEXP] [-skip REGEXP] [-kernel VERSION] [PACKAGE…]
//
// It fails if a test fails or skips, or if none runs. `make test-vm` fetches
// what it needs, and runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

func main() {
	var tests selection
	flag.StringVar(&tests.run, "run", "^TestVM", "run the tests that match this `regexp`")
	flag.StringVar(&tests.skip, "skip", "", "leave out the tests that match this `regexp`")
	version := flag.String("kernel", "", "boot the newest unpacked kernel whose `version` starts so, such as 6.12 (default: the oldest series)")
	timeout := flag.Duration("timeout", 22*time.Minute, "stop the machine after this long")
	parallel := flag.Int("parallel", 2, "run so many tests at once; use 1 for those that are not written for the machine")
	flag.Parse()
	packages := flag.Args()
	if len(packages) == 0 {
		packages = []string{"./..."}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, packages, tests, *version, *parallel, *timeout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "FAIL\tvirtual machine:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, packages []string, tests selection, version string, parallel int, timeout time.Duration) error {
	repo, err := output(ctx, "go", "list", "-m", "-f", "{{.Dir}}")
	if err != nil {
		return err
	}
	if repo, err = filepath.EvalSymlinks(repo); err != nil {
		return err
	}
	k, err := findKernel(filepath.Join(repo, ".cache", "root"), version)
	if err != nil {
		return err
	}
	// The machine has its own /tmp, so what it runs stays in the repository.
	work, err := os.MkdirTemp(filepath.Join(repo, ".cache"), "vm-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)

	suites, err := findSuites(ctx, packages)
	if err != nil {
		return err
	}
	script, err := buildSuites(ctx, repo, work, suites, tests, parallel, timeout)
	if err != nil {
		return err
	}
	initramfs, err := k.initramfs(ctx, repo, work, script)
	if err != nil {
		return err
	}

	fmt.Println("booting Linux", k.version)
	ctx, cancel := context.WithTimeout(ctx, timeout+30*time.Second)
	defer cancel()
	console := filepath.Join(work, "console")
	qemu := k.qemu(ctx, initramfs, console, slices.ContainsFunc(suites, func(s suite) bool { return s.needsCards }))
	var warnings strings.Builder
	qemu.Stderr = &warnings
	defer func() { fmt.Fprint(os.Stderr, hubWarning.ReplaceAllString(warnings.String(), "")) }()
	out, err := qemu.StdoutPipe()
	if err != nil {
		return err
	}
	if err := qemu.Start(); err != nil {
		return err
	}
	verdict := judge(out, os.Stdout, len(suites))
	if err := errors.Join(verdict, qemu.Wait()); err != nil {
		if log, _ := os.ReadFile(console); len(log) > 0 {
			fmt.Printf("--- the console ends with\n%s\n", log[max(0, len(log)-6000):])
		}
		return err
	}
	return nil
}

// output runs a program, and returns what it prints.
func output(ctx context.Context, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w", program, strings.Join(args, " "), err)
	}
	return strings.TrimSpace(string(out)), nil
}

// quote makes a word of the shell's.
func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }
