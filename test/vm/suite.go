package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// suite is a package that has tests for the virtual machine. Its exported fields are `go list`'s.
type suite struct {
	ImportPath, Dir           string
	TestGoFiles, XTestGoFiles []string
	needsCards                bool
}

func findSuites(ctx context.Context, packages []string) ([]suite, error) {
	out, err := output(ctx, "go", append([]string{"list", "-json=ImportPath,Dir,TestGoFiles,XTestGoFiles"}, packages...)...)
	if err != nil {
		return nil, err
	}
	var suites []suite
	for decoder := json.NewDecoder(strings.NewReader(out)); decoder.More(); {
		var s suite
		if err := decoder.Decode(&s); err != nil {
			return nil, err
		}
		if s.Dir, err = filepath.EvalSymlinks(s.Dir); err != nil {
			return nil, err
		}
		hasTests := false
		for _, name := range append(s.TestGoFiles, s.XTestGoFiles...) {
			source, err := os.ReadFile(filepath.Join(s.Dir, name))
			if err != nil {
				return nil, err
			}
			hasTests = hasTests || bytes.Contains(source, []byte("\nfunc TestVM"))
			s.needsCards = s.needsCards || bytes.Contains(source, []byte(".Cards("))
		}
		if hasTests {
			suites = append(suites, s)
		}
	}
	if len(suites) == 0 {
		return nil, fmt.Errorf("no test in %s is named TestVM…", strings.Join(packages, " "))
	}
	return suites, nil
}

// selection has the patterns that choose the tests.
type selection struct{ run, skip string }

// buildSuites builds altmark and the tests into work, and returns the script that runs them.
func buildSuites(ctx context.Context, repo, work string, suites []suite, tests selection, parallel int, timeout time.Duration) (string, error) {
	altmark := filepath.Join(work, "altmark")
	if _, err := output(ctx, "go", "build", "-o", altmark, filepath.Join(repo, "cmd", "altmark")); err != nil {
		return "", err
	}
	// The one processor would spend a third of a program's own start on collecting garbage.
	script := "export ALTMARK_VM=1 CI=true GOGC=400 HOME=/tmp PATH=/usr/sbin:/usr/bin:/sbin:/bin ALTMARK_BIN=" + quote(altmark) +
		" ALTMARK_OFFLOAD=" + quote(os.Getenv("ALTMARK_OFFLOAD")) + " ALTMARK_FAULTS=" + quote(os.Getenv("ALTMARK_FAULTS")) + "\n"
	for i, s := range suites {
		binary := filepath.Join(work, fmt.Sprint(i, ".test"))
		if _, err := output(ctx, "go", "test", "-c", "-vet=off", "-o", binary, s.ImportPath); err != nil {
			return "", err
		}
		script += fmt.Sprintf("cd %s && %s -test.v -test.parallel %d -test.timeout %v -test.run %s -test.skip %s </dev/null\necho %s $? %s\n",
			quote(s.Dir), quote(binary), parallel, timeout, quote(tests.run), quote(tests.skip), exitWord, s.ImportPath)
	}
	return script, nil
}

// exitWord starts the line that gives a suite's exit status.
const exitWord = "vm-exit"

var progressLine = regexp.MustCompile(`^=== (RUN|PAUSE|CONT) `)

// judge copies the machine's output, closes each suite as `go test` would, and
// says what went wrong. Silence is a failure: the machine may have crashed.
func judge(machine io.Reader, w io.Writer, suites int) error {
	var errs []error
	passed, finished, start := 0, 0, time.Now()
	lines := bufio.NewScanner(machine)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		line := strings.TrimRight(lines.Text(), "\r")
		var status int
		var name string
		if _, err := fmt.Sscanf(line, exitWord+" %d %s", &status, &name); err == nil {
			verdict := "ok  "
			if status != 0 {
				verdict = "FAIL"
				errs = append(errs, fmt.Errorf("%s failed", name))
			}
			line = fmt.Sprintf("%s\t%s\t%.3fs (virtual machine)", verdict, name, time.Since(start).Seconds())
			finished, start = finished+1, time.Now()
		}
		switch {
		case strings.HasPrefix(line, "--- PASS: "):
			passed++
		case strings.HasPrefix(line, "--- SKIP: "):
			errs = append(errs, fmt.Errorf("%s skipped", strings.Fields(line)[2]))
		case progressLine.MatchString(line):
			continue
		}
		_, _ = fmt.Fprintln(w, line)
	}
	if finished < suites {
		errs = append(errs, fmt.Errorf("it stopped after %d of %d packages", finished, suites))
	} else if passed == 0 && len(errs) == 0 {
		errs = append(errs, errors.New("no test ran"))
	}
	return errors.Join(append(errs, lines.Err())...)
}
