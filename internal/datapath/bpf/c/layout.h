// SPDX-License-Identifier: BSD-3-Clause OR GPL-2.0-only
// The one layer that knows where things are in a packet. It gives the same
// answers as the Go package option. A layout is three independent choices:
//
//	layout/link.h     the link's header: Ethernet, or none
//	layout/ipv6.h     the IP version
//	layout/options.h  the carrier, which is where the mark rides
//
// layout/packet.h reads a packet into a struct packet, layout/edit.h changes
// one, layout/state.h reads what the kernel keeps beside it, and layout/xdp.h has
// what direct mode takes. The programs use those, and hold no offsets of their own.
#pragma once

#include "layout/edit.h"
#include "layout/packet.h"
#include "layout/xdp.h"
