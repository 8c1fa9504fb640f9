-- A Wireshark dissector for weir's own messages, options and header extension (docs/wire.md).
-- Copy it to ~/.local/lib/wireshark/plugins/, or run: tshark -X lua_script:weir.lua

local weir = Proto("weir", "weir")
local udp_payload = Field.new("udp.payload")
local fields = {}

local function enumeration(names)
    return function(key, title) return ProtoField.uint8(key, title, base.DEC, names) end
end

-- A layout is a list of { name, title, size, constructor }. An entry without a name is skipped.
local function layout(prefix, entries)
    for _, entry in ipairs(entries) do
        if entry[1] then
            local key = "weir." .. prefix .. entry[1]
            local make = entry[4] or ProtoField["uint" .. 8 * entry[3]]
            fields[key] = fields[key] or make(key, entry[2])
            entry.field = fields[key]
        end
    end
    return entries
end

local address = ProtoField.ipv6
local kinds = { "SESS", "ADD_REQ", "DROP_REQ", "quality notice", "ordered" }
local header = layout("", { { nil, nil, 4 }, { "version", "Version", 1 }, { "kind", "Kind", 1, enumeration(kinds) } })
local request = layout("layered.", {
    { "port", "Port", 2 }, { "source", "Source", 16, address }, { "group", "Group", 16, address }, { "layer", "Layer", 1 },
})
local announcement = layout("layered.", {
    { "top", "Highest layer of the source", 1 }, { "flags", "Flags", 1 }, { "whole", "Layers taken only whole", 1 },
    { "previous_hop", "Previous hop", 16, address },
})
local layer_rate = layout("layered.", { { "rate", "Bytes per second of a layer", 4 } })
local notice = layout("quality.", {
    { "link", "Link", 2 }, { "token", "Token", 4 }, { nil, nil, 3 },
    { "advice", "Advice", 1, enumeration({ [0] = "unsaturated", "stable", "congested", "grant" }) },
    { "rate", "Bits per second", 8 }, { "spare", "Spare bits per second, or the equal share", 8 },
})
local statement = layout("quality.", {
    { "flags", "Version and flags", 1 }, { "gop", "GOP", 1 }, { "psnr", "PSNR in hundredths of a dB", 2 },
    { "kilobits", "Kilobits per second", 3 }, { "promised", "Promised kilobits per second", 3 },
    { "link", "Link", 2 }, { "token", "Token", 4 },
})
local ordered = layout("ordered.", {
    { "keyed", "Has a key", 1 }, { "group", "Hash of the group", 4 },
    { "type", "Type", 1, enumeration({ "request", "grant", "data", "receipt", "commit", "alive", "ACK", "reply", "NAK", "repair", "packed data" }) },
})
local count, member, domain = { "count", "Count", 1 }, { "member", "Member", 8 }, { "domain", "Domain", 1 }
local number, asked, serial = { "number", "Number", 8 }, { "request", "Request", 8 }, { "serial", "Serial", 8 }
local server, echo = { "server", "Server", 1 }, { "echo", "Echo", 8 }
local ordered_fields = {
    { count, member, asked, { "timeout", "Timeout in ms", 2 } },
    { count, member, asked, number },
    { domain, number, { "after", "Number that must be kept", 8 }, serial, member, { "length", "Length", 2 } },
    { serial, { "received", "Earlier serials", 4 } },
    { domain, count, { "lowest", "Lowest number held", 8 }, { "next", "First without a ruling", 8 }, { "horizon", "Horizon", 8 } },
    { server },
    { member, echo },
    { server, echo },
    { count, domain, number },
    { domain, number },
}
for _, entries in ipairs(ordered_fields) do layout("ordered.", entries) end
ordered_fields[11] = ordered_fields[3]
local pgm_options = {
    [0x57] = layout("rtt.", {
        { nil, nil, 3 }, { "flags", "Flags", 1 }, { "id", "Asker", 4 }, { "timestamp", "Asker's clock in us", 4 },
        { "link", "Round trip on the link in us", 4 }, { "source", "Round trip to the source in us", 4 },
    }),
    [0x58] = layout("priority.", {
        { nil, nil, 4 }, { "priority", "Priority", 4 }, { "limit", "Limit", 4 }, { "serial", "Serial", 4 },
        { "timestamp", "Sender's clock in us", 4 }, { "round", "Round", 4 }, { "table", "Table size", 4 },
        { "rate", "Bytes per second", 4 },
    }),
}
local offer = layout("file.", {
    { "version", "Version", 1 }, { "name_length", "Length of the name", 1 }, { "spread", "Milliseconds for NEEDs", 2 },
    { "round", "Round", 4 }, { "size", "Size", 8 }, { "hash", "BLAKE3 hash", 32, ProtoField.bytes },
})
local response = layout("file.", {
    { "version", "Version", 1 }, { "response", "Response", 1, enumeration({ "STATUS", "CR", "WANT", "NEED" }) },
    { "flags", "Flags", 1 }, { "detail", "Detail", 1 }, { "id", "Author", 8 }, { "address", "Author's address", 16, address },
})
local response_word = layout("file.", { { "word", "Word", 4 } })
local status = layout("file.", { { "held", "Packets held at the start", 4 }, { "failure", "Failure", 1 }, { "wishes", "Flags of the status", 1 } })
local roll_call = layout("pipe.", { { nil, nil, 1 }, { "version", "Version of the roll call", 1 }, { "acknowledged", "Receivers acknowledged", 1 } })
fields.name = ProtoField.string("weir.file.name", "Name")
local all = {}
for _, field in pairs(fields) do table.insert(all, field) end
weir.fields = all

-- Adds as much of a layout as `bytes` holds from `at` on, and returns where that ends.
local function add(tree, bytes, at, entries)
    for _, entry in ipairs(entries) do
        if at + entry[3] > bytes:len() then return bytes:len() end
        if entry.field then tree:add(entry.field, bytes(at, entry[3])) end
        at = at + entry[3]
    end
    return at
end

local function uint(bytes, at, size)
    return at + size <= bytes:len() and bytes(at, size):uint() or -1
end

local function message(bytes, info, root)
    if uint(bytes, 0, 4) ~= 0x77656972 or uint(bytes, 4, 1) ~= 1 or not kinds[uint(bytes, 5, 1)] then return false end
    local kind, tree = uint(bytes, 5, 1), root:add(weir, bytes())
    local at = add(tree, bytes, 0, header)
    info.cols.protocol, info.cols.info = "weir", kinds[kind]
    at = add(tree, bytes, at, ({ request, request, request, notice, ordered })[kind])
    if kind == 1 then
        at = add(tree, bytes, at, announcement)
        while at < bytes:len() do at = add(tree, bytes, at, layer_rate) end
    elseif kind == 5 then
        add(tree, bytes, at, ordered_fields[uint(bytes, 11, 1)] or {})
    end
    return true
end

local POLL, POLR = 0x01, 0x02

-- Where the fields of each PGM type end, given the length of an address.
local function end_of_fields(kind, size)
    if kind == 0x00 then return 32 + size end
    if kind == POLL then return 40 + size end
    if kind >= 0x08 and kind <= 0x0a then return 28 + 2 * size end
    return 24
end

local function pgm(bytes, info, root)
    local kind, length = uint(bytes, 4, 1), uint(bytes, 14, 2)
    if length < 0 or kind > 0x0d then return end
    local at, data = end_of_fields(kind, tostring(info.net_src):find(":") and 16 or 4), bytes:len() - length
    local option = uint(bytes, at, 2) == 0x0004 and uint(bytes, at + 2, 2) == data - at and pgm_options[uint(bytes, at + 4, 1) % 0x80]
    if option then
        add(root:add(weir, bytes(at, data - at)), bytes, at + 4, option)
    elseif kind == POLL and uint(bytes, 22, 2) == 0x5701 and data >= 0 and uint(bytes, data, 1) == 0x52 then
        add(root:add(weir, bytes(data)), bytes, data, roll_call)
    elseif kind == POLL and uint(bytes, 22, 2) == 0x5701 and length > 0 and data >= 0 then
        local tree, name_length = root:add(weir, bytes(data)), uint(bytes, data + 1, 1)
        at = add(tree, bytes, data, offer)
        if name_length > 0 and at + name_length <= bytes:len() then tree:add(fields.name, bytes(at, name_length)) end
    elseif kind == POLR and data == 24 and uint(bytes, data, 1) == 1 then
        local tree = root:add(weir, bytes(data))
        at = add(tree, bytes, data, response)
        if uint(bytes, data + 1, 1) == 1 then at = add(tree, bytes, at, status) end
        for _ = 1, 3 do at = add(tree, bytes, at, response_word) end
    end
end

-- PGM and RTP have dissectors of their own, so this one comes after them.
function weir.dissector(_, info, root)
    local payload = udp_payload()
    if not payload then return end
    local bytes = payload.range:tvb()
    if message(bytes, info, root) then return end
    if uint(bytes, 0, 1) == 0x90 and uint(bytes, 12, 2) == 0xbede and uint(bytes, 16, 1) % 16 == 15 and uint(bytes, 32, 1) >= 0 then
        add(root:add(weir, bytes(17, 16)), bytes, 17, statement)
    else
        pgm(bytes, info, root)
    end
end

register_postdissector(weir)
