-- Wireshark dissector for Space OSPF, whose formats docs/protocol/wire.md and docs/protocol/flooding.md specify. To use it:
--
--   wireshark -X lua_script:tools/spaceospf.lua ospf.pcap
--
-- Wireshark's own OSPF dissector runs first. This script adds a tree below it for the Space OSPF extensions.

local proto = Proto("spaceospf", "Space OSPF")
local stock = DissectorTable.get("ip.proto"):get_dissector(89)

local ENTERPRISE = 32473
local HEADER_BYTES, LSA_HEADER_BYTES = 16, 20
local HELLO, DESCRIPTION, REQUEST, UPDATE, ACKNOWLEDGMENT, COORDINATE_REQUEST, DEFINITION = 1, 2, 3, 4, 5, 6, 7
local STATUS, OFFER, REPLY = 8, 9, 10

local PACKETS = {
    [COORDINATE_REQUEST] = "Coordinate Request", [DEFINITION] = "Coordinate Definition",
    [STATUS] = "Flooding Status", [OFFER] = "Link State Offer", [REPLY] = "Flooding Reply",
}
local LSAS = {
    [0xBFF0] = "SR-LSA", [0xDFF1] = "AM-LSA", [0xBFF2] = "Summary-LSA",
    [0xBFF3] = "Prefix-LSA, area scope", [0xDFF3] = "Prefix-LSA, domain scope", [0x000B] = "Grace-LSA",
}
local GRACE = 0x000B
local METHODS = { [0] = "Kepler with J2", "SGP4", "surface site", "table of states" }
local PARAMETERS = {
    [0] = { "epoch", "semi-major axis (km)", "eccentricity", "inclination", "node", "argument of periapsis",
            "true anomaly" },
    { "epoch", "mean motion (revolutions a day)", "eccentricity", "inclination", "node", "argument of periapsis",
      "mean anomaly", "B*" },
    { "latitude", "longitude", "altitude (km)", "elevation mask" },
}

-- The fields. Each key is the display filter name without its prefix, "spaceospf."

local fields, sizes, is_time = {}, {}, {}

local function define(kind, size, name, label, ...)
    fields[name], sizes[name] = ProtoField[kind]("spaceospf." .. name, label, ...), size
end

local function time(name, label)
    define("absolute_time", 8, name, label, base.UTC)
    is_time[name] = true
end

local function flag(name, label, mask)
    define("bool", 4, name, label, 32, nil, mask)
end

define("uint16", 2, "lsa.type", "LS type", base.HEX, LSAS)
define("ipv4", 4, "lsa.id", "Link State ID")
define("ipv4", 4, "lsa.router", "Advertising router")
define("uint16", 2, "tlv.type", "Type")
define("uint16", 2, "tlv.length", "Length")
define("bytes", nil, "tlv.value", "Value")
time("validity", "Valid until")
flag("do_not_advertise", "DoNotAdvertise", 0x1)
flag("withdrawn", "Withdrawn", 0x2)
flag("no_transit", "NoTransit", 0x4)
flag("honors_no_transit", "HonorsNoTransit", 0x8)
flag("routes_ipv4", "RoutesIPv4", 0x10)
define("uint8", 1, "coordinates.method", "Calculating method", base.DEC, METHODS)
define("uint16", 2, "coordinates.body", "Central body (NAIF)")
time("coordinates.issued", "Taken up")
define("double", 8, "coordinates.parameter", "Parameter")
define("string", nil, "name", "Name")
define("ipv6", nil, "prefix", "Prefix")
define("ipv4", nil, "prefix.ipv4", "IPv4 prefix")
define("uint8", 1, "prefix.length", "Length")
define("uint8", 1, "prefix.options", "Options", base.HEX)
define("uint16", 2, "prefix.metric", "Metric")
define("ipv6", 16, "address", "Link-local address")
time("base", "Base time")
define("double", 8, "rate", "Rate (bit/s)")
define("uint32", 4, "begin", "Begins after the base (ms)")
define("uint32", 4, "period", "Period (ms)")
define("float", 4, "delay", "Delay (s)")
define("ipv4", 4, "router", "Router")
define("double", 8, "error_rate", "Error rate")
define("double", 8, "power", "Power (W)")
flag("outside", "Outside the area throughout", 0x1)
flag("range", "A range of addresses", 0x2)
define("uint16", 2, "reach.penalty", "Penalty")
define("uint8", 1, "reach.hops", "Hops")
define("uint8", 1, "reach.source", "Source", base.DEC, { "below", "outside" })
define("ipv4", 4, "membership.area", "Area")
time("membership.joins", "Joins")
time("membership.leaves", "Leaves")
flag("directed", "Directed", 0x1)
define("double", 8, "max_range", "Greatest range (km)")
define("string", nil, "bundle.node", "Bundle node")
define("string", nil, "bundle.served", "Served nodes")
define("uint64", 8, "bundle.buffer", "Buffer (bytes)")
define("uint8", 1, "listener.protocol", "Layer", base.DEC, { "TCPCL", "LTP", "UDP" })
define("uint16", 2, "listener.port", "Port")
define("ipv4", 4, "listener.ipv4", "Address")
define("ipv6", 16, "listener.ipv6", "Address")
time("outage.start", "Start")
time("outage.end", "End")
define("uint32", 4, "uncertainty", "Uncertainty (m)")
define("uint32", 4, "acquisition", "Acquisition (ms)")
define("uint32", 4, "routing.guard", "Guard (ms)")
define("uint32", 4, "routing.settle", "Settle (ms)")
define("uint8", 1, "routing.metric", "Metric", base.DEC, { "delay", "llar" })
define("uint8", 1, "routing.snapshots", "Snapshots", base.DEC, { "interval", "events", "merged" })
define("double", 8, "routing.weight", "Weight")
define("uint32", 4, "large_area", "Large area (routers)")
flag("in_other_areas", "In another space area too", 0x1)
time("interface.start", "Start")
time("interface.end", "End")
define("double", 8, "polar_cutoff", "Polar cut-off (degrees)")
define("ipv4", 4, "run.first", "First neighbor")
define("ipv4", 4, "run.last", "Last neighbor")
define("ipv4", 4, "antenna.satellite", "Satellite")
define("uint64", 8, "digest", "Digest", base.HEX)
define("uint16", 2, "part", "Part")
define("uint16", 2, "parts", "Number of parts")
define("uint32", 4, "sequence", "Sequence number")
flag("flooding_request", "FloodingRequest", 0x1)
flag("leaf", "Leaf", 0x2)
define("ipv4", 4, "list.router", "Router")
define("uint32", 4, "list.count", "Permanent links")
define("ipv4", 4, "list.neighbor", "Neighbor")
flag("equal", "Equal", 0x1)
define("uint32", 4, "wanted", "Wanted position")
define("ipv4", 4, "lead.router", "Router")
define("uint32", 4, "lead.time", "Ahead by (ms)")
define("uint32", 4, "grace.period", "Grace period (s)")
define("uint8", 1, "grace.reason", "Reason", base.DEC, { [0] = "unknown", "restart", "upgrade", "switchover" })
define("uint32", 4, "enterprise", "Enterprise number")
define("ipv4", 4, "polled", "Polled")
define("ipv4", 4, "sleeping", "Sleeping")
time("epoch", "Epoch")
time("sent", "Sent")
proto.fields = fields

local malformed = ProtoExpert.new("spaceospf.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
proto.experts = { malformed }

-- A cursor reads from `at` up to `stop`. Reading past `stop` raises an error table, which `guarded` reports.

local Cursor = {}
Cursor.__index = Cursor

local function cursor(tvb, at, stop)
    return setmetatable({ tvb = tvb, at = at, stop = stop }, Cursor)
end

function Cursor:left()
    return self.stop - self.at
end

function Cursor:peek(offset, size)
    if offset + size > self:left() then error({ reason = "Cut short, or a length is wrong" }) end
    return self.tvb(self.at + offset, size)
end

function Cursor:take(size)
    local range = self:peek(0, size)
    self.at = self.at + size
    return range
end

function Cursor:part(size)
    self:take(size)
    return cursor(self.tvb, self.at - size, self.at)
end

function Cursor:add(tree, name)
    local range = self:take(sizes[name] or self:left())
    if not is_time[name] then return tree:add(fields[name], range) end
    local milliseconds = math.min(range:uint64():tonumber(), 2 ^ 50)
    local seconds = math.floor(milliseconds / 1000)
    return tree:add(fields[name], range, NSTime.new(seconds, math.floor(milliseconds - seconds * 1000) * 1000000))
end

local function guarded(tree, read, ...)
    local ok, failure = pcall(read, ...)
    if ok then return end
    if type(failure) ~= "table" then error(failure, 0) end
    tree:add_proto_expert_info(malformed, failure.reason)
end

-- A layout is a list of steps: each is a field name, or a function that takes the cursor and the tree.

local function follow(layout, data, tree)
    for _, step in ipairs(layout) do
        if type(step) == "string" then data:add(tree, step) else step(data, tree) end
    end
end

local function zero(data)
    data:take(1)
end

local function each(name)
    return function(data, tree)
        while data:left() > 0 do data:add(tree, name) end
    end
end

local function rows(label, size, layout)
    return function(data, tree)
        while data:left() > 0 do follow(layout, data, tree:add(data:peek(0, size), label)) end
    end
end

local function summary_flags(data, tree)
    tree:add(fields.outside, data:peek(0, 4))
    data:add(tree, "range")
end

local function link_flags(data, tree)
    tree:add(fields.do_not_advertise, data:peek(0, 4))
    tree:add(fields.withdrawn, data:peek(0, 4))
    tree:add(fields.no_transit, data:peek(0, 4))
    tree:add(fields.routes_ipv4, data:peek(0, 4))
    data:add(tree, "honors_no_transit")
end

local function coordinates(data, tree)
    local method = data:peek(0, 1):uint()
    follow({ "coordinates.method", zero, "coordinates.body", "coordinates.issued" }, data, tree)
    if not METHODS[method] then return each("tlv.value")(data, tree) end
    local names, number = PARAMETERS[method] or {}, 1
    while data:left() > 0 do
        local item = data:add(tree, "coordinates.parameter")
        if names[number] then item:append_text(", " .. names[number]) end
        number = number + 1
    end
end

local function prefixes(data, tree)
    while data:left() > 0 do
        local length = data:peek(0, 1):uint()
        if length > 128 then error({ reason = "A prefix is longer than 128 bits" }) end
        local size = math.ceil(length / 32) * 4
        local whole, groups = data:peek(0, 4 + size), {}
        for group = 1, 8 do
            groups[group] = string.format("%x", 2 * group <= size and whole(2 + 2 * group, 2):uint() or 0)
        end
        local item = tree:add(fields.prefix, whole, Address.ipv6(table.concat(groups, ":")))
        item:append_text("/" .. length)
        follow({ "prefix.length", "prefix.options", "prefix.metric" }, data:part(4 + size), item)
    end
end

local function ipv4_prefixes(data, tree)
    while data:left() > 0 do
        local length = data:peek(0, 1):uint()
        if length > 32 then error({ reason = "An IPv4 prefix is longer than 32 bits" }) end
        local whole = data:peek(0, length > 0 and 8 or 4)
        local item = tree:add(fields["prefix.ipv4"], whole, length > 0 and whole(4, 4):ipv4() or Address.ip("0.0.0.0"))
        item:append_text("/" .. length)
        follow({ "prefix.length", "prefix.options", "prefix.metric" }, data:part(whole:len()), item)
    end
end

local function listener_address(data, tree)
    if data:left() > 0 then data:add(tree, data:left() == 4 and "listener.ipv4" or "listener.ipv6") end
end

local SPACE_TLVS = {
    [1] = { label = "Validity", "validity" },
    [2] = { label = "Flags", link_flags },
    [3] = { label = "Coordinates", coordinates },
    [4] = { label = "Name", each("name") },
    [5] = { label = "Prefixes", prefixes },
    [6] = { label = "Address", "address" },
    [7] = { label = "Tuples", "base", "rate", rows("Tuple", 12, { "begin", "period", "delay" }) },
    [8] = { label = "Definition", "router", coordinates },
    [9] = { label = "Attributes", "error_rate", "power" },
    [10] = { label = "Reaches", "base", summary_flags,
             rows("Reach", 16, { "begin", "period", "delay", "reach.penalty", "reach.hops", "reach.source" }) },
    [11] = { label = "Membership", "membership.area", "membership.joins", "membership.leaves", "address",
             rows("Peer", 16, { "router", "directed", "max_range" }) },
    [12] = { label = "Bundle node", each("bundle.node") },
    [13] = { label = "Listener", "listener.protocol", zero, "listener.port", listener_address },
    [14] = { label = "Served nodes", each("bundle.served") },
    [15] = { label = "Outages", rows("Outage", 16, { "outage.start", "outage.end" }) },
    [16] = { label = "Buffer", "bundle.buffer" },
    [17] = { label = "Uncertainty", "uncertainty" },
    [18] = { label = "Acquisition", "acquisition" },
    [19] = { label = "Routing parameters", "routing.guard", "routing.settle", "routing.metric", "routing.snapshots",
             zero, zero, each("routing.weight") },
    [20] = { label = "Derivation", "large_area", "in_other_areas" },
    [21] = { label = "Interface", "interface.start", "interface.end", "address" },
    [22] = { label = "Neighbors", "rate", "polar_cutoff", "max_range", "acquisition",
             rows("Run", 8, { "run.first", "run.last" }) },
    [23] = { label = "Antenna plan", "base", rows("Window", 12, { "antenna.satellite", "begin", "period" }) },
    [24] = { label = "IPv4 prefixes", ipv4_prefixes },
}
local GRACE_TLVS = {
    [1] = { label = "Grace period", "grace.period" },
    [2] = { label = "Restart reason", "grace.reason" },
}
local LLS_TLVS = {
    [32768] = { label = "Flags", "enterprise", "do_not_advertise" },
    [32769] = { label = "Coordinates", "enterprise", coordinates },
    [32770] = { label = "Polled", "enterprise", each("polled") },
    [32771] = { label = "Sleeping", "enterprise", each("sleeping") },
    [32772] = { label = "Epoch", "enterprise", "epoch" },
    [32773] = { label = "Clock", "enterprise", "sent" },
    [32774] = { label = "Clock leads", "enterprise", rows("Lead", 8, { "lead.router", "lead.time" }) },
    [32784] = { label = "Digests", "enterprise", each("digest") },
    [32785] = { label = "Part", "enterprise", "part", "parts" },
}
local UNKNOWN_TLV = { label = "Unknown TLV", each("tlv.value") }

local function tlvs(layouts, data, tree)
    while data:left() > 0 do
        local kind, length = data:peek(0, 2):uint(), data:peek(2, 2):uint()
        local whole, layout = data:peek(0, 4 + length), layouts[kind] or UNKNOWN_TLV
        if layouts == LLS_TLVS and (length < 4 or whole(4, 4):uint() ~= ENTERPRISE) then layout = UNKNOWN_TLV end
        local item = tree:add(whole, layout.label)
        follow({ "tlv.type", "tlv.length" }, data, item)
        guarded(item, follow, layout, data:part(length), item)
        data.at = data.at + -length % 4
    end
end

-- Packets. `root()` creates our tree when it is first needed, so that a plain OSPFv3 packet gets none.

-- `data` starts two bytes before the LS type. That holds for both an LSA header and a request entry.
local function lsa_key(data, root)
    local kind = data:peek(2, 2):uint()
    if not LSAS[kind] then return end
    local title = ("%s %s from %s"):format(LSAS[kind], tostring(data:peek(4, 4):ipv4()), tostring(data:peek(8, 4):ipv4()))
    local item = root():add(data:peek(0, data:left()), title)
    data:take(2)
    follow({ "lsa.type", "lsa.id", "lsa.router" }, data, item)
    return item, kind
end

local function lsa_keys(size, data, root)
    while data:left() >= size do lsa_key(data:part(size), root) end
end

local function update(data, root)
    for _ = 1, data:take(4):uint() do
        local lsa = data:part(math.max(data:peek(18, 2):uint(), LSA_HEADER_BYTES))
        local item, kind = lsa_key(lsa, root)
        if item then
            lsa:take(8)
            guarded(item, tlvs, kind == GRACE and GRACE_TLVS or SPACE_TLVS, lsa, item)
        end
    end
end

local function flooding_status(data, tree)
    data:add(tree, "sequence")
    tree:add(fields.flooding_request, data:peek(0, 4))
    data:add(tree, "leaf")
    while data:left() > 0 do
        local size = 8 + 4 * data:peek(4, 4):uint()
        local item = tree:add(data:peek(0, size), "Link list")
        follow({ "list.router", "list.count", each("list.neighbor") }, data:part(size), item)
    end
end

local function lls_block(options, rest, root)
    if options:bitfield(14, 1) == 0 then return end -- The L bit is 0x200 in the 24-bit Options field.
    local whole = rest:peek(0, math.max(4, 4 * rest:peek(2, 2):uint()))
    rest:take(4)
    tlvs(LLS_TLVS, rest:part(whole:len() - 4), root():add(whole, "Link-local signaling"))
end

local function packet(tvb, pinfo, root)
    local kind, rest = tvb(1, 1):uint(), cursor(tvb, 0, tvb:len())
    local body = rest:part(tvb(2, 2):uint())
    body:take(HEADER_BYTES)
    if PACKETS[kind] then pinfo.cols.info:set(PACKETS[kind]) end
    if kind == HELLO then
        lls_block(body:peek(5, 3), rest, root)
    elseif kind == DESCRIPTION then
        local options = body:take(12)(1, 3)
        lsa_keys(LSA_HEADER_BYTES, body, root)
        lls_block(options, rest, root)
    elseif kind == REQUEST then
        lsa_keys(12, body, root)
    elseif kind == UPDATE then
        update(body, root)
    elseif kind == ACKNOWLEDGMENT then
        lsa_keys(LSA_HEADER_BYTES, body, root)
    elseif kind == COORDINATE_REQUEST then
        each("router")(body, root():add(tvb(), PACKETS[kind]))
    elseif kind == DEFINITION then
        tlvs(SPACE_TLVS, body, root():add(tvb(), PACKETS[kind]))
    elseif kind == STATUS then
        flooding_status(body, root():add(tvb(), PACKETS[kind]))
    elseif kind == OFFER then
        follow({ "sequence", "digest" }, body, root():add(tvb(), PACKETS[kind]))
        while body:left() > 0 do lsa_key(body:part(LSA_HEADER_BYTES), root) end
    elseif kind == REPLY then
        follow({ "sequence", "equal", each("wanted") }, body, root():add(tvb(), PACKETS[kind]))
    end
end

local function dissect(tvb, pinfo, tree)
    pcall(stock.call, stock, tvb, pinfo, tree) -- If it fails, it marks the packet as malformed itself.
    if tvb:len() < HEADER_BYTES or tvb(0, 1):uint() ~= 3 then return tvb:len() end
    local ours
    local function root()
        ours = ours or tree:add(proto, tvb())
        return ours
    end
    local ok, failure = pcall(packet, tvb, pinfo, root)
    if not ok then guarded(root(), error, failure) end
    return tvb:len()
end

-- No UDP port is assigned, so OSPF is recognized by its checksum. That is computed with zero addresses, or is zero
-- if the packet has an authentication trailer.
local function over_udp(tvb, pinfo, tree)
    if tvb:len() < HEADER_BYTES then return false end
    local version, kind, length = tvb(0, 1):uint(), tvb(1, 1):uint(), tvb(2, 2):uint()
    if version ~= 3 or kind < HELLO or kind > REPLY then return false end
    if length < HEADER_BYTES or length > tvb:len() or length % 2 ~= 0 then return false end
    local sum = length + 89
    for at = 0, length - 2, 2 do sum = sum + tvb(at, 2):uint() end
    if sum % 0xFFFF ~= 0 and (tvb(12, 2):uint() ~= 0 or tvb:len() < length + 36) then return false end
    dissect(tvb, pinfo, tree)
    return true
end

proto.dissector = dissect
DissectorTable.get("ip.proto"):add(89, proto)
DissectorTable.get("udp.port"):add_for_decode_as(proto)
proto:register_heuristic("udp", over_udp)
