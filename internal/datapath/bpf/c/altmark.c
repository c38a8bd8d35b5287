// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The tc and XDP programs.
#include "direct.h"
#include "egress.h"
#include "gate.h"
#include "ingress.h"

char licence[] SEC("license") = "Dual BSD/GPL";

// These put the types into the object's BTF, for bpf2go.
void exported(struct meta *m, enum kind k, enum flag f, enum stat s, enum role r) {}
void exported_links(enum link_flag f, enum link_table t, enum event_kind e, enum detail d) {}
void exported_offload(enum offload o, enum lane_table l, enum handed_table h, enum due_table d) {}
