package config

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/measure/record"
)

func textNode(s string) (node, bool)    { return node{kind: textKind, text: s}, s != "" }
func literalNode(s string) (node, bool) { return node{kind: literalKind, text: s}, true }

// parseInt reads a decimal number, leading zeros and all, or one that starts with 0x.
func parseInt(s string, lo, hi int64) (int64, bool) {
	base := 10
	if len(s) > 2 && strings.EqualFold(s[:2], "0x") {
		s, base = s[2:], 16
	}
	v, err := strconv.ParseInt(s, base, 64)
	return v, err == nil && lo <= v && v <= hi
}

func integer[V int | uint8 | uint16 | uint32](lo, hi int64) codec[V] {
	return scalar(func(s string) (V, error) {
		v, ok := parseInt(s, lo, hi)
		if !ok {
			return 0, fmt.Errorf("use a whole number from %d to %d", lo, hi)
		}
		return V(v), nil
	}, func(v V) (node, bool) { return literalNode(strconv.FormatInt(int64(v), 10)) })
}

var identifier = integer[uint32](1, record.MaxID)

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("use true or false")
}

var boolean = scalar(parseBool, func(v bool) (node, bool) { return literalNode(strconv.FormatBool(v)) })

// word is one of the names that a key allows.
type word[V any] struct {
	name  string
	value V
}

func oneOf[V comparable](words []word[V]) codec[V] {
	var folded, quoted []string
	for _, w := range words {
		folded, quoted = append(folded, fold(w.name)), append(quoted, Quote(w.name))
	}
	return scalar(func(s string) (v V, err error) {
		if i := slices.Index(folded, fold(s)); i >= 0 {
			return words[i].value, nil
		}
		return v, errors.New("use " + either(quoted))
	}, func(v V) (node, bool) {
		if i := slices.IndexFunc(words, func(w word[V]) bool { return w.value == v }); i >= 0 {
			return textNode(words[i].name)
		}
		return node{}, false
	})
}

// toggle is a boolean that is written as one of two words.
func toggle(off, on string) codec[bool] { return oneOf([]word[bool]{{off, false}, {on, true}}) }

// text is a codec for a string that check allows. It is copied, so that it
// does not keep the whole file in memory.
func text(check func(string) error) codec[string] {
	return scalar(func(s string) (string, error) { return strings.Clone(s), check(s) }, textNode)
}

var flowName = text(func(s string) error {
	if s == "" || len(s) > 128 {
		return errors.New("use text of 1 to 128 bytes")
	}
	return nil
})

// filePath takes a relative path from the configuration's directory. Empty is not set.
var filePath = codec[string]{write: textNode, read: func(r *reader, n *node) (string, error) {
	s, err := single(n)
	switch s = strings.TrimSpace(s); {
	case err != nil || s == "":
		return "", err
	case n.kind == literalKind || strings.ContainsRune(s, 0):
		return "", errors.New("use a path, in quotes")
	case s[0] == '~':
		return "", errors.New("~ is not expanded; write the path in full")
	case !filepath.IsAbs(s):
		s = filepath.Join(r.dir, s)
	}
	return strings.Clone(filepath.Clean(s)), nil
}}

const day = 24 * time.Hour

var units = []struct {
	size  time.Duration
	names []string // the first is the one written
}{
	{7 * day, []string{"", "w", "week", "weeks"}},
	{day, []string{"d", "day", "days"}},
	{time.Hour, []string{"h", "hr", "hrs", "hour", "hours"}},
	{time.Minute, []string{"m", "min", "mins", "minute", "minutes"}},
	{time.Second, []string{"s", "sec", "secs", "second", "seconds"}},
	{time.Millisecond, []string{"ms", "msec", "millisecond", "milliseconds"}},
	{time.Microsecond, []string{"us", "µs", "μs", "usec", "microsecond", "microseconds"}},
	{time.Nanosecond, []string{"ns", "nsec", "nanosecond", "nanoseconds"}},
}

var (
	durationTerm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)[\s\p{Zs}]*(\pL+)\s*`)
	decimal      = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)$`)
)

// parseDuration reads Go's durations, and also days, weeks, spaces and units in full.
func parseDuration(s string) (time.Duration, bool) {
	s = strings.ToLower(s)
	if d, err := time.ParseDuration(s); err == nil {
		return d, true
	}
	s, negative := strings.CutPrefix(strings.TrimPrefix(s, "+"), "-")
	var total float64
	for more := true; more; more = s != "" {
		term := durationTerm.FindStringSubmatch(s)
		if term == nil {
			return 0, false
		}
		count, _ := strconv.ParseFloat(term[1], 64) // the pattern admits only numbers
		size := math.NaN()
		for _, unit := range units {
			if slices.Contains(unit.names, term[2]) {
				size = float64(unit.size)
			}
		}
		total, s = total+count*size, s[len(term[0]):]
	}
	if negative {
		total = -total
	}
	return time.Duration(math.Round(total)), math.Abs(total) < math.MaxInt64
}

// formatDuration uses the largest unit that gives a whole number.
func formatDuration(d time.Duration) string {
	for _, unit := range units {
		if d != 0 && d%unit.size == 0 && unit.names[0] != "" {
			return strconv.FormatInt(int64(d/unit.size), 10) + unit.names[0]
		}
	}
	return "0s"
}

// What a number without a unit means.
type bareNumber bool

const (
	inSeconds bareNumber = true
	needsUnit bareNumber = false // people would mean different units by it
)

func duration(lo, hi time.Duration, bare bareNumber) codec[time.Duration] {
	return scalar(func(s string) (time.Duration, error) {
		d, ok := parseDuration(s)
		if !ok && decimal.MatchString(s) {
			if d, ok = parseDuration(s + "s"); bare == needsUnit && d != 0 {
				small, large := "ms", "s"
				if lo >= time.Minute {
					small, large = "h", "d"
				}
				return 0, fmt.Errorf("the unit is missing: write it, as in %q or %q", clip(s)+small, clip(s)+large)
			}
		}
		if !ok || d < lo || d > hi {
			return 0, fmt.Errorf("use a duration from %q to %q%s", formatDuration(lo), formatDuration(hi), commaHint(s))
		}
		return d, nil
	}, func(d time.Duration) (node, bool) { return textNode(formatDuration(d)) })
}

func commaHint(s string) string {
	if strings.Contains(s, ",") {
		return ", with a point for decimals and no comma"
	}
	return ""
}

// narrowed is c with a further rule.
func narrowed[V any](c codec[V], check func(V) error) codec[V] {
	return codec[V]{write: c.write, read: func(r *reader, n *node) (V, error) {
		v, err := c.read(r, n)
		if err == nil {
			err = check(v)
		}
		return v, err
	}}
}

var period = narrowed(duration(100*time.Millisecond, time.Hour, inSeconds), func(d time.Duration) error {
	if d%time.Millisecond != 0 {
		return errors.New("use a whole number of milliseconds")
	}
	return nil
})

// percentage needs its sign: 0.5 could be a half, or half of one percent.
var percentage = scalar(func(s string) (float64, error) {
	number, hasSign := strings.CutSuffix(s, "%")
	number = strings.TrimSpace(number)
	ratio, err := strconv.ParseFloat(number+"e-2", 64)
	switch {
	case err != nil || ratio < 0 || ratio > 1:
		return 0, fmt.Errorf(`use a percentage from "0%%" to "100%%"%s`, commaHint(s))
	case !hasSign && ratio != 0:
		return 0, fmt.Errorf(`this could be a ratio or a percentage: write it with its sign, as in "%s%%"`, clip(number))
	}
	return ratio, nil
}, func(ratio float64) (node, bool) {
	// Fifteen digits hide the error of the multiplication.
	percent, _ := strconv.ParseFloat(strconv.FormatFloat(ratio*100, 'g', 15, 64), 64)
	return textNode(strconv.FormatFloat(percent, 'f', -1, 64) + "%")
})
