// Package starter writes a commented first configuration, from what it finds on the machine.
package starter

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/loopback"
	"github.com/altmark/altmark/internal/plain"
)

// Choices are what the operator has decided. The rest is guessed.
type Choices struct {
	ID                     uint32
	Core, Edge, Collectors []string
	Flows                  []Flow
	TunnelAllow            []string
	Allow                  []string // for a collector
}

//go:embed templates.tmpl
var templateText string

var templates = template.Must(template.New("").Funcs(template.FuncMap{
	"quote": config.Quote,
	"plain": plain.Text,
	"list": func(items []string) string {
		quoted := make([]string, len(items))
		for i, item := range items {
			quoted[i] = config.Quote(item)
		}
		return "[" + strings.Join(quoted, ", ") + "]"
	},
}).Parse(templateText))

type page struct {
	Choices
	Machine
	GuessedID, GuessedCore bool
}

// Agent returns an agent's configuration. It marks no traffic unless flows are chosen.
func Agent(m Machine, c Choices) (string, error) {
	p := page{Choices: c, Machine: m, GuessedID: c.ID == 0, GuessedCore: len(c.Core) == 0}
	if p.GuessedID {
		p.ID = config.GenerateID(0, m.identity, 0)
	}
	if p.GuessedCore {
		core, edge := m.sides(c.Flows, c.Edge)
		if p.Core = core; len(c.Edge) == 0 {
			p.Edge = edge
		}
	}
	if len(p.Core) == 0 {
		return "", errors.New("no interface is up; name the one that faces the measured domain with --core")
	}
	if len(c.Collectors) == 0 {
		p.Collectors = []string{"udp://" + loopback.Usable("[::1]:4739")}
	}
	return render("agent", p)
}

// Collector returns a collector's configuration.
func Collector(m Machine, c Choices) (string, error) {
	c.Allow = slices.Concat([]string{"::1", "127.0.0.0/8"}, c.Allow)
	return render("collector", page{Choices: c, Machine: m})
}

// render refuses what would not load: the operator's choices may be wrong.
func render(name string, p page) (string, error) {
	var b strings.Builder
	if err := templates.ExecuteTemplate(&b, name, p); err != nil {
		return "", err
	}
	if _, err := config.Parse([]byte(b.String())); err != nil {
		return "", err
	}
	return b.String(), nil
}

// Save writes a new file. If replace is set, an old one is kept beside it, with .bak added to its name.
func Save(path, text string, replace bool) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	flags := os.O_WRONLY | os.O_CREATE | os.O_EXCL
	if old, err := os.ReadFile(path); err == nil && replace {
		if err := os.WriteFile(path+".bak", old, 0o600); err != nil {
			return err
		}
		flags = os.O_WRONLY | os.O_TRUNC // it keeps its owner and mode
	}
	f, err := os.OpenFile(path, flags, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists; --force replaces it, and keeps the old one as %s.bak", path, filepath.Base(path))
	} else if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Close())
}
