// Package bpf loads the kernel programs, attaches them, and reads what they
// count. The C sources are in c/, and c/route.h says how a node finds its role.
package bpf

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -go-package bpf -target bpfel -type meta -type socket -type rule -type cell -type sample -type kind -type flag -type stat -type role -type detail -type link_flag -type link_table -type event_kind -type offload -type lane_table -type handed_table -type due_table -type handed -type sighting altmark c/altmark.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -go-package bpf -target bpfel -no-global-types watch c/watch.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
