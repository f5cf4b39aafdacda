-- needs: state integer
-- The Lua side's one description of the stored format; internal/format is its twin.

local MARKER, HASH, STRING, STRING_FIELD = '\255tairproxy', 'H1', 'S1', 'v'

-- No user's field is stored under a name that begins with this.
local PRIVATE = '\255tairproxy#'

-- A hash is small until it has more fields than this, or a longer field and entry.
local SMALL_FIELDS, SMALL_BYTES = 32, 1024

local function unescape(field)
  return sub(field, 1, 10) == MARKER and MARKER .. sub(field, 12) or field
end

-- Returns the version, the deadline (0 for none), whether it is NOACTIVE, and
-- where the value starts; nothing for a damaged entry.
local function decode(entry)
  local tag, a, b, c, d, e, f, w, x, y, z = byte(entry, 1, 11)
  if z and (tag == 248 or tag == 249) then
    return ((w * 256 + x) * 256 + y) * 256 + z, ((((a * 256 + b) * 256 + c) * 256 + d) * 256 + e) * 256 + f,
      tag == 249, 12
  elseif (tag == 250 or tag == 251) and #entry >= 39 and not string.find(sub(entry, 2, 39), '%D') then
    local version = add(integer(string.match(sub(entry, 21, 39), '0*(.+)')), 0)
    local deadline = add(integer(string.match(sub(entry, 2, 20), '0*(.+)')), 0)
    if version and deadline then
      return version, deadline, tag == 251, 40
    end
  end
end

-- The writes of one call mostly share a deadline, so its bytes are kept.
local packedDeadline, packed

local function encode(version, deadline, noactive, value)
  if type(version) == 'string' or version >= 2 ^ 32 or type(deadline) == 'string' or deadline >= 2 ^ 48 then
    local zeros = string.rep('0', 18)
    return char(noactive and 251 or 250) .. sub(zeros .. decimal(deadline), -19)
      .. sub(zeros .. decimal(version), -19) .. value
  end
  if deadline ~= packedDeadline then
    local d = deadline
    packedDeadline, packed = d, char((d - d % 2 ^ 40) / 2 ^ 40, (d - d % 2 ^ 32) / 2 ^ 32 % 256,
      (d - d % 2 ^ 24) / 2 ^ 24 % 256, (d - d % 65536) / 65536 % 256, (d - d % 256) / 256 % 256, d % 256)
  end
  local v = version
  return (noactive and '\249' or '\248') .. packed .. char((v - v % 2 ^ 24) / 2 ^ 24,
    (v - v % 65536) / 65536 % 256, (v - v % 256) / 256 % 256, v % 256) .. value
end

local function damaged(field)
  fail("ERR field '" .. string.gsub(sub(unescape(field), 1, 64), '[^ -~]', '?')
    .. "' is damaged: it was not written through tairproxy")
end

-- The key's marker as last read or written; false if the key does not exist.
local marker

-- Reads the marker and one field. Fails unless the key is missing or of this kind.
local function fetch(kind, field)
  local reply = prefetched or rcall('HMGET', key, MARKER, field)
  marker, prefetched = reply[1], nil
  if marker ~= kind then
    local found = marker and sub(marker, 1, 2)
    if reply.err then
      fail(reply.err)
    elseif found and found ~= HASH and found ~= STRING then
      fail('ERR the key is in a stored format that this version of tairproxy does not know')
    elseif found and found ~= kind or not found and call('EXISTS', key) == 1 then
      fail(WRONGTYPE)
    end
  end
  return reply[2]
end
