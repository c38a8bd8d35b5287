package harm_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/altmark/altmark/internal/cli/doctor"
	"github.com/altmark/altmark/internal/lab"
)

func TestDoctorTriesNftablesBesideARunningAgent(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	r.start("", udpFlow)
	stream, sink := r.stream(port)
	want := func(level doctor.Level, program string, args ...string) {
		t.Helper()
		out, _ := r.Source.Exec(program, append(args, "doctor", "--json", "--config", r.source.ConfigFile)...)
		var report doctor.Report
		if err := json.Unmarshal([]byte(out), &report); err != nil ||
			!slices.ContainsFunc(report.Findings, func(f doctor.Finding) bool { return f.Check == "nftables" && f.Level == level }) {
			t.Errorf("nftables is not %s (%v): %s", level, err, out)
		}
	}
	want(doctor.OK, lab.Binary(t))
	// The root of another user namespace has every capability, and may open the socket, but can add no rule here.
	want(doctor.Fail, "unshare", "--map-root-user", lab.Binary(t))
	sent := stream.Stop().Packets
	wantIntact(t, sink, sent)
	wantCount(t, r.source, marked, sent)
}

func TestDoctorNamesBigTCP(t *testing.T) {
	r := newRig(t, lab.ChainOptions{})
	turnOnBigTCP(r.Second.B)
	end := r.End.NewAgent("")
	if out, _ := r.End.Exec(lab.Binary(t), "doctor", "--config", end.ConfigFile); !strings.Contains(out, "ip link set wan gro_max_size") {
		t.Errorf("doctor says:\n%s", out)
	}
}
