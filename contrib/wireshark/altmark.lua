-- SPDX-License-Identifier: Apache-2.0
-- Dissects the AltMark option (RFC 9343), the Flow Monitor option, either of them in
-- Geneve, and altmark's notifications. Copy it to ~/.local/lib/wireshark/plugins/, or run
--
--     tshark -X lua_script:altmark.lua -r FILE -V

local TYPE_ALTMARK, HTI_MONITOR = 0x12, 16
local GENEVE_PORT, GENEVE_CLASS, GENEVE_HOP_BY_HOP, GENEVE_END_TO_END = 6081, 0xFFA1, 1, 2

local option = Proto("altmark", "Alternate Marking option")
local notify = Proto("altmark_notify", "Alternate Marking notification")

option.prefs.monitor_type = Pref.uint("Flow Monitor option type", 0x1E, "node.flow_monitor_type, in decimal")
option.prefs.tunnel_port = Pref.uint("UDP tunnel's port", GENEVE_PORT, "tunnel.port")
notify.prefs.port = Pref.uint("UDP port", 9341, "notify.port")

local bad_option = ProtoExpert.new("altmark.malformed", "Malformed option", expert.group.MALFORMED, expert.severity.WARN)
local unknown_ext = ProtoExpert.new("altmark.ext.unknown", "An unknown extension hides those after it",
	expert.group.UNDECODED, expert.severity.NOTE)
local bad_notify = ProtoExpert.new("altmark_notify.malformed", "Malformed notification", expert.group.MALFORMED, expert.severity.WARN)
option.experts = { bad_option, unknown_ext }
notify.experts = { bad_notify }

-- A field is a table of the bytes that it spans, and a function that adds it to
-- a tree. A layout is a list of rows, and the fields of a row share its bytes.

-- declarer returns the constructors of a protocol's fields.
local function declarer(proto, prefix)
	local declared, make = {}, {}
	local function field(size, proto_field, value)
		declared[#declared + 1] = proto_field
		return {
			size = size,
			add = function(tree, range)
				if value then return tree:add(proto_field, range, value(range)) end
				return tree:add(proto_field, range)
			end,
		}
	end
	function make.uint(size, name, label, mask, names)
		return field(size, ProtoField["uint" .. size * 8](prefix .. name, label, base.DEC, names, mask))
	end
	function make.int64(name, label) return field(8, ProtoField.int64(prefix .. name, label, base.DEC)) end
	function make.flag(size, name, label, mask) return field(size, ProtoField.bool(prefix .. name, label, size * 8, nil, mask)) end
	function make.bytes(size, name, label) return field(size, ProtoField.bytes(prefix .. name, label)) end
	-- An instant is nanoseconds since 1970.
	function make.instant(name, label)
		return field(8, ProtoField.absolute_time(prefix .. name, label, base.UTC), function(range)
			local ns = range:uint64()
			return NSTime.new((ns / 1000000000):tonumber(), (ns % 1000000000):tonumber())
		end)
	end
	function make.done() proto.fields = declared end
	return make
end

local function size_of(layout)
	local size = 0
	for _, row in ipairs(layout) do size = size + row[1].size end
	return size
end

-- show adds a layout at an offset of a range, and returns the offset after it, or nil if it does not fit.
local function show(tree, range, at, layout)
	if at + size_of(layout) > range:len() then return nil end
	for _, row in ipairs(layout) do
		for _, field in ipairs(row) do field.add(tree, range:range(at, field.size)) end
		at = at + row[1].size
	end
	return at
end

local ID_MASK = 0xFFFFF000
local formats = { "PTP (TAI)", "NTP (UTC)", "POSIX (UTC)" }

---- Notifications: docs/notifications.md

local n = declarer(notify, "altmark_notify.")
local base_word = { { n.uint(4, "origin", "Origin (NodeMonID)", ID_MASK), n.uint(4, "length", "Length in words", 0xFFF) } }
local tlv_header = {
	{ n.uint(1, "tlv.type", "Type") }, { n.uint(1, "tlv.flags", "Flags") }, { n.uint(2, "tlv.length", "Length") },
}
local tlv_value = n.bytes(0, "tlv.value", "Value")
local flow_id = n.uint(4, "flow_id", "FlowMonID", ID_MASK)
local period = { n.uint(4, "period", "PeriodID") }
local averaged = { flow_id, n.uint(4, "periods", "Periods", 0xFFF) }

-- Each type has one or more forms. One that "grows" may be longer than its layout.
local tlvs = {
	[1] = { { name = "Packet count", { flow_id }, period, { n.uint(8, "packets", "Packets") } } },
	[2] = { {
		name = "Time stamp", { flow_id, n.uint(4, "tf", "Timestamp format", 0xF00, formats) }, period,
		{ n.uint(8, "seconds", "Seconds") }, { n.uint(8, "nanoseconds", "Nanoseconds") },
	} },
	[3] = {
		{ name = "Packet loss", { flow_id }, period, { n.int64("lost", "Packets lost") } },
		{ name = "Average packet loss", averaged, { n.int64("average_lost", "Packets lost a period") } },
	},
	[4] = { { name = "Packet delay", { flow_id }, period, { n.int64("delay_ns", "Delay (ns)") } } },
	[5] = { { name = "Average packet delay", averaged, { n.int64("average_delay_ns", "Average delay (ns)") } } },
	[128] = { {
		name = "Reporter", grows = true,
		flags = {
			n.flag(1, "synchronised", "Clock synchronised", 0x80), n.flag(1, "partial", "Partial period", 0x40),
			n.flag(1, "stepped", "Clock stepped", 0x20), n.flag(1, "can_end", "Can be an end node", 0x10),
		},
		{
			n.uint(4, "node", "Node", ID_MASK),
			n.uint(4, "clock_source", "Clock source", 0xFF, { [0] = "none", "ptp4l", "chrony", "kernel", "trusted" }),
		},
		{ n.uint(4, "period_us", "Period length (µs)") }, { n.uint(4, "interval_ms", "Interval (ms)") },
		{ n.uint(4, "own_drops", "Own drops") }, { n.uint(8, "error_bound_ns", "Clock's error bound (ns)") },
	} },
	[129] = { {
		name = "Detail", grows = true,
		flags = { n.flag(1, "multicast", "Multicast", 0x80), n.flag(1, "end_model", "End-node model", 0x40) },
		{ n.uint(1, "role", "Role", nil, { "source", "transit", "end", "transit egress" }) },
		{ n.uint(1, "roles", "Roles, as a bit each") },
		{ n.uint(1, "hop_min", "Least hop limit") }, { n.uint(1, "hop_max", "Greatest hop limit") },
		{ n.uint(4, "late", "Late packets") }, { n.uint(8, "octets", "Octets") },
		{ n.instant("first", "First packet") }, { n.instant("last", "Last packet") }, { n.instant("mean", "Mean time") },
	} },
	[130] = { { name = "More samples", repeats = true, { n.instant("sample", "Sample") } } },
	[131] = { { name = "Order", grows = true, { n.uint(8, "reordered", "Reordered") }, { n.uint(8, "duplicates", "Duplicates") } } },
	[132] = { {
		name = "Pairing", grows = true, flags = { n.flag(1, "single", "Single marking", 0x80) },
		{ n.uint(4, "forward_origin", "Forward flow's origin", ID_MASK) },
		{ n.uint(4, "forward_flow_id", "Forward flow's FlowMonID", ID_MASK) },
	} },
	[133] = { {
		name = "Authentication", { n.bytes(4, "key_id", "Key ID") }, { n.instant("sent", "Sent") },
		{ n.bytes(16, "mac", "MAC (not verified)") },
	} },
}
n.done()

local function form_of(forms, length)
	for _, form in ipairs(forms) do
		local size = size_of(form)
		if length == size or form.grows and length > size or form.repeats and length % size == 0 then return form end
	end
end

local function show_tlv(tree, tlv)
	local forms, length = tlvs[tlv:range(0, 1):uint()], tlv:len() - 4
	local form = forms and form_of(forms, length)
	local name = form and form.name or forms and forms[1].name or "Unknown TLV"
	local item = tree:add(tlv, name)
	local at = show(item, tlv, 0, tlv_header)
	if form then
		if form.flags then show(item, tlv, 1, { form.flags }) end
		repeat at = show(item, tlv, at, form) until not (at and form.repeats)
	else
		if length > 0 then tlv_value.add(item, tlv:range(at, length)) end
		if forms then item:add_proto_expert_info(bad_notify, "This TLV cannot have " .. length .. " bytes") end
	end
	return name
end

-- show_notification returns a summary. wire_length is more than the range's if the capture cut it short.
local function show_notification(parent, range, wire_length)
	local tree = parent:add(notify, range)
	local at = show(tree, range, 0, base_word)
	local names = {}
	if not at or 4 + 4 * range:bitfield(20, 12) ~= wire_length then
		tree:add_proto_expert_info(bad_notify, "The size is not what the base word says")
	end
	while at and at + 4 <= range:len() do
		local size = 4 + range:range(at + 2, 2):uint()
		if at + size > range:len() then
			if at + size > wire_length then tree:add_proto_expert_info(bad_notify, "A TLV runs past the end") end
			break
		end
		names[#names + 1] = show_tlv(tree, range:range(at, size))
		at = at + size + -size % 4
	end
	return table.concat(names, ", ")
end

function notify.dissector(tvb, pinfo, tree)
	if tvb:len() == 0 then return 0 end
	pinfo.cols.protocol = "AltMark notify"
	pinfo.cols.info = show_notification(tree, tvb(), tvb:reported_len())
	return tvb:len()
end

local udp_ports, port = DissectorTable.get("udp.port"), notify.prefs.port
udp_ports:add(port, notify)

function notify.prefs_changed()
	udp_ports:remove(port, notify)
	port = notify.prefs.port
	udp_ports:add(port, notify)
end

---- The options: docs/protocol.md

local o = declarer(option, "altmark.")
local mark = {
	o.uint(4, "flow_id", "FlowMonID", ID_MASK), o.flag(4, "l", "L (loss colour)", 0x800), o.flag(4, "d", "D (delay sample)", 0x400),
}
local monitor = {
	{ mark[1], mark[2], mark[3], o.uint(4, "hti", "HTI", 0xFF) },
	{
		o.uint(4, "origin", "Origin (NodeMonID)", ID_MASK), o.flag(4, "f", "F (two-way)", 0x800),
		o.uint(4, "p", "P (period)", 0x700, { [0] = "1 s", "10 s", "30 s", "60 s", "300 s" }),
	},
	{
		o.flag(2, "ext.sequence", "Has a sequence number", 0x8000), o.flag(2, "ext.previous", "Has the previous count", 0x4000),
		o.flag(2, "ext.timestamp", "Has a timestamp", 0x2000), o.flag(2, "ext.notification", "Has a notification", 0x0002),
		o.flag(2, "ext.burst", "Shares a sequence number with its TCP burst", 0x0004), o.flag(2, "ext.more", "Another bitmap follows", 0x0001),
	},
}
local sequence = { { o.uint(2, "sequence", "Sequence number") } }
local previous = { { o.uint(8, "previous", "Packets in the previous period") } }
local timestamp = {
	{ o.uint(4, "tf", "Timestamp format", 0xF0000000, formats) },
	{ o.uint(8, "seconds", "Seconds") }, { o.uint(8, "nanoseconds", "Nanoseconds") },
}
local carried = { { o.uint(2, "notification_length", "Notification's length") } }
o.done()

-- show_extensions returns false if one is cut short.
local function show_extensions(tree, data)
	local function has(first, count) return data:range(8, 2):bitfield(first, count or 1) ~= 0 end
	if has(0) or has(13) then show(tree, data, 10, sequence) end
	local at = 12
	if has(1) then at = show(tree, data, at, previous) end
	if at and has(2) then at = show(tree, data, at, timestamp) end
	if not at then return false end
	if has(3, 10) then
		tree:add_proto_expert_info(unknown_ext)
	elseif has(14) then
		if not show(tree, data, at, carried) then return false end
		local size = data:range(at, 2):uint()
		if size == 0 or at + 4 + size > data:len() then return false end
		show_notification(tree, data:range(at + 4, size), size)
	end
	return true
end

local function show_option(parent, pinfo, data)
	local tree = parent:add(option, data)
	local flow = tostring(data:bitfield(0, 20))
	if data:len() >= 12 and data:bitfield(24, 8) == HTI_MONITOR then
		flow = data:range(4, 4):bitfield(0, 20) .. "/" .. flow
		tree:set_text("Flow Monitor option")
		show(tree, data, 0, monitor)
		if not show_extensions(tree, data) then tree:add_proto_expert_info(bad_option, "An extension is cut short") end
	else
		tree:set_text("AltMark option")
		show(tree, data, 0, { mark })
	end
	local summary = string.format("flow %s L=%d D=%d", flow, data:bitfield(20, 1), data:bitfield(21, 1))
	tree:append_text(", " .. summary)
	pinfo.cols.info:append(" [" .. summary .. "]")
end

-- show_found shows the option whose data has a length, and starts at an offset.
local function show_found(tree, pinfo, tvb, at, length)
	if length < 4 then
		tree:add(option, tvb(at - 2, 2)):add_proto_expert_info(bad_option, "The option has under 4 bytes of data")
	elseif at + length <= tvb:len() then
		show_option(tree, pinfo, tvb(at, length))
	end
end

-- Wireshark has no dissector table for the options of IPv6 or Geneve, so this runs after it and finds them by their first fields.
local option_types, geneve_classes = Field.new("ipv6.opt.type"), Field.new("geneve.option.class")

function option.dissector(_, pinfo, tree)
	for _, found in ipairs({ geneve_classes() }) do
		local tvb, at = found.source, found.offset + 4
		local kind = found.value == GENEVE_CLASS and at <= tvb:len() and tvb(at - 2, 1):uint()
		if kind == GENEVE_HOP_BY_HOP or kind == GENEVE_END_TO_END then
			show_found(tree, pinfo, tvb, at, 4 * tvb(at - 1, 1):bitfield(3, 5))
		end
	end
	for _, found in ipairs({ option_types() }) do
		local tvb, at = found.source, found.offset + 2
		if (found.value == TYPE_ALTMARK or found.value == option.prefs.monitor_type) and at <= tvb:len() then
			show_found(tree, pinfo, tvb, at, tvb(at - 1, 1):uint())
		end
	end
end

local geneve, tunnel_port = udp_ports:get_dissector(GENEVE_PORT), option.prefs.tunnel_port

function option.prefs_changed()
	if tunnel_port == option.prefs.tunnel_port then return end
	udp_ports:remove(tunnel_port, geneve)
	tunnel_port = option.prefs.tunnel_port
	udp_ports:add(tunnel_port, geneve)
end

register_postdissector(option)
