package view

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/control"
	"github.com/altmark/altmark/internal/loopback"
	"github.com/altmark/altmark/internal/measure/record"
	"github.com/altmark/altmark/internal/output/store"
	"github.com/altmark/altmark/internal/plain"
)

// MaxBoard is the most flows that a collector gives in one answer.
const MaxBoard = 10_000

// Board is the worst flows at one moment, worst first.
type Board struct {
	Flows []store.Flow `json:"flows"`
	Total int          `json:"total"`

	title string
	empty []string // what to say when there are no flows
}

// Source gives up to limit flows.
type Source func(ctx context.Context, limit int) (Board, error)

// FromAgent gives the results that an agent computes.
func FromAgent(agent *control.Client) Source {
	return func(ctx context.Context, limit int) (Board, error) {
		results, err := agent.Results(ctx)
		board := Board{Total: len(results), title: "this agent; loss is over the last period", empty: []string{
			`No results here. An agent computes them only for flows with model = "source" or "end".`,
			"For the others, ask the collector: altmark top --collector URL",
		}}
		if errors.Is(err, control.ErrNoAgent) {
			err = fmt.Errorf("%w. For a collector's results, give --collector", err)
		}
		now := time.Now()
		for _, r := range results {
			board.Flows = append(board.Flows, summarise(r, now))
		}
		slices.SortFunc(board.Flows, worstFirst(store.States()))
		board.Flows = board.Flows[:min(limit, len(board.Flows))]
		return board, err
	}
}

// summarise gives one result the form in which a collector describes a flow.
func summarise(r record.Result, now time.Time) store.Flow {
	f := store.Flow{Name: r.Flow, Series: record.Series{FlowKey: r.FlowKey, Receiver: r.Receiver}, State: store.Healthy, Last: r}
	switch end := r.Start() + r.PeriodNs; {
	case now.UnixNano()-end > 3*r.PeriodNs+int64(30*time.Second):
		f.State, f.SinceNs = store.Idle, end
	case r.Status != record.OK:
		f.State = store.Untrusted
	case r.Lost != nil && r.Sent != nil && *r.Sent > 0:
		f.Sent, f.Lost = r.Sent, new(uint64(max(*r.Lost, 0)))
		f.LossRatio = new(float64(*f.Lost) / float64(*f.Sent))
		if *f.Lost > 0 {
			f.State = store.Losing
		}
		var most int64
		for _, s := range r.Segments {
			if s.Lost != nil && *s.Lost > most && !r.Ambiguous {
				most, f.Fault = *s.Lost, &store.Fault{From: s.From, To: s.To}
			}
		}
	}
	return f
}

func worstFirst(states []store.State) func(a, b store.Flow) int {
	none := new(0.0)
	return func(a, b store.Flow) int {
		return cmp.Or(
			slices.Index(states, a.State)-slices.Index(states, b.State),
			cmp.Compare(*cmp.Or(b.LossRatio, none), *cmp.Or(a.LossRatio, none)),
			strings.Compare(a.Name, b.Name), cmp.Compare(a.Uint64(), b.Uint64()), cmp.Compare(a.Receiver, b.Receiver))
	}
}

// FromCollector asks a collector's API. The address may leave out http:// and the port.
func FromCollector(address, tokenFile string) (Source, error) {
	full := address
	if a, err := netip.ParseAddr(address); err == nil && a.Is6() {
		full = "http://[" + address + "]"
	} else if !strings.Contains(address, "://") {
		full = "http://" + address
	}
	base, err := url.Parse(full)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "" {
		return nil, fmt.Errorf("--collector %q: give the address of the collector's web page, as in http://[::1]:9343", address)
	}
	if full != address && base.Port() == "" {
		base.Host += ":9343"
	}
	base.Fragment = ""
	var token []byte
	if tokenFile != "" {
		if token, err = os.ReadFile(tokenFile); err != nil {
			return nil, fmt.Errorf("the collector's token: %w", err)
		}
	}
	return func(ctx context.Context, limit int) (Board, error) {
		board := Board{
			title: fmt.Sprintf("%s; loss is over the last %d periods", base.Redacted(), store.RecentPeriods),
			empty: []string{"The collector has no results yet. `altmark status` on a source shows whether it marks packets and reports them."},
		}
		target := base.JoinPath("api/v1/flows")
		target.RawQuery = "limit=" + strconv.Itoa(limit)
		if err := fetch(ctx, target.String(), strings.TrimSpace(string(token)), &board); err != nil {
			return Board{}, fmt.Errorf("the collector at %s: %s", base.Redacted(), plain.Text(err.Error()))
		}
		return board, nil
	}, nil
}

// FromConfig asks the collector that runs on this machine with a configuration.
func FromConfig(c config.HTTP) (Source, error) {
	if c.Listen == "" {
		return nil, errors.New(`the collector has http = "off", so it cannot be asked`)
	}
	// Dialling an unspecified address reaches this machine.
	address := loopback.Usable(c.Listen)
	if strings.HasPrefix(address, ":") {
		address = "localhost" + address
	}
	if c.Cert != "" {
		address = "https://" + address
	}
	return FromCollector(address, c.TokenFile)
}

func fetch(ctx context.Context, target, token string, board *Board) error {
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return errors.Unwrap(err) // the wrapping repeats the URL
	}
	defer response.Body.Close()
	body := json.NewDecoder(io.LimitReader(response.Body, 256<<20))
	switch response.StatusCode {
	case http.StatusOK:
		if body.Decode(board) != nil || board.Flows == nil {
			return errors.New("the answer is not a list of flows; is this the collector's http address?")
		}
		return nil
	case http.StatusUnauthorized:
		return errors.New("it needs its token: name a copy of its http_token_file with --token-file")
	}
	var refusal struct{ Error string }
	if body.Decode(&refusal) == nil && refusal.Error != "" {
		return errors.New(refusal.Error)
	}
	return fmt.Errorf("it answered %s; is this the collector's http address?", response.Status)
}

// Or turns to another source while s fails or has no flows.
func (s Source) Or(other Source) Source {
	return func(ctx context.Context, limit int) (Board, error) {
		board, err := s(ctx, limit)
		if err != nil || board.Total == 0 {
			if second, err := other(ctx, limit); err == nil {
				return second, nil
			}
		}
		return board, err
	}
}
