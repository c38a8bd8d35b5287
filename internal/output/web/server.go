// Package web serves a collector's page, its JSON API and CSV export, and the
// Prometheus metrics of a collector or an agent.
package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
	"golang.org/x/time/rate"

	"github.com/altmark/altmark/internal/config"
	"github.com/altmark/altmark/internal/loopback"
	"github.com/altmark/altmark/internal/measure/correlate"
	"github.com/altmark/altmark/internal/output/metrics"
	"github.com/altmark/altmark/internal/output/store"
)

const (
	maxConnections = 512
	maxScrapes     = 8 // at once
	// writeTimeout is for one answer, or for one page of an export.
	writeTimeout = time.Minute
	closeTimeout = time.Second
)

// Options configure a [Server].
type Options struct {
	HTTP    config.HTTP
	Store   *store.Store // nil to serve /metrics only
	Agents  func() []correlate.Agent
	Metrics *metrics.Registry
	Log     *slog.Logger
}

// Server is a running HTTP listener.
type Server struct {
	http    *http.Server
	addr    net.Addr
	scheme  string
	stopped chan struct{}
}

// Listen starts a server. Beyond loopback it needs a token, or HTTP.Insecure.
func Listen(opts Options) (*Server, error) {
	opts.Log = cmp.Or(opts.Log, slog.New(slog.DiscardHandler))
	addr, err := net.ResolveTCPAddr("tcp", loopback.Usable(opts.HTTP.Listen))
	if err != nil {
		return nil, fmt.Errorf("HTTP address %q: %w", opts.HTTP.Listen, err)
	}
	g, err := newGuard(opts.HTTP, addr.IP.IsLoopback())
	if err != nil {
		return nil, err
	}
	s := &Server{scheme: "http", stopped: make(chan struct{}), http: &http.Server{
		Handler:           g.screen(routes(opts, g)),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      writeTimeout,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(opts.Log.Handler(), slog.LevelDebug),
	}}
	serve := s.http.Serve
	if opts.HTTP.Cert != "" || opts.HTTP.Key != "" {
		cert := &certificate{certFile: opts.HTTP.Cert, keyFile: opts.HTTP.Key}
		if _, err := cert.get(nil); err != nil {
			return nil, err
		}
		s.scheme, s.http.TLSConfig = "https", &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: cert.get}
		serve = func(l net.Listener) error { return s.http.ServeTLS(l, "", "") }
	}
	listener, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("HTTP: %w", err)
	}
	s.addr = listener.Addr()
	go func() {
		defer close(s.stopped)
		if err := serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			opts.Log.Error("HTTP has stopped", "address", s.addr, "err", err)
		}
	}()
	return s, nil
}

func routes(opts Options, g *guard) http.Handler {
	mux := http.NewServeMux()
	if opts.Metrics != nil {
		mux.Handle("GET /metrics", g.protect(promhttp.HandlerFor(opts.Metrics, promhttp.HandlerOpts{
			ErrorLog:            &scrapeLog{log: opts.Log, limit: rate.Sometimes{Interval: time.Minute}},
			ErrorHandling:       promhttp.ContinueOnError,
			MaxRequestsInFlight: maxScrapes,
		})))
	}
	if opts.Store == nil {
		return mux
	}
	a := &api{Options: opts, guard: g, now: time.Now}
	for _, r := range a.routes() {
		handler := a.handler(r)
		if !r.public {
			handler = g.protect(handler)
		}
		mux.Handle("GET "+r.path, handler)
	}
	mux.HandleFunc("GET /api/", func(w http.ResponseWriter, _ *http.Request) {
		fail(w, http.StatusNotFound, "no such route; /api/v1/openapi.json lists them")
	})
	mux.Handle("GET /", page())
	return mux
}

// A scrapeLog is limited because a scraper that hangs up causes an error for each metric.
type scrapeLog struct {
	log   *slog.Logger
	limit rate.Sometimes
}

func (l *scrapeLog) Println(parts ...any) {
	l.limit.Do(func() { l.log.Warn("a scrape was incomplete", "err", fmt.Sprint(parts...)) })
}

// Addr is the address that the server listens on.
func (s *Server) Addr() net.Addr { return s.addr }

// URL is the address of the page, without a slash at the end.
func (s *Server) URL() string { return s.scheme + "://" + s.addr.String() }

// Close gives requests a second to finish, and stops the server.
func (s *Server) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	err := s.http.Shutdown(ctx)
	if err != nil {
		err = s.http.Close()
	}
	<-s.stopped
	return err
}
