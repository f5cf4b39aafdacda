-- The Lua side's one description of the stored format; internal/format is its twin.

local MARKER, HASH, STRING, STRING_FIELD = '\255tairproxy', 'H1', 'S1', 'v'

-- No user's field is stored under a name that begins with this.
local PRIVATE = '\255tairproxy#'

-- A hash is small until it has more fields than this, or a longer field and entry.
local SMALL_FIELDS, SMALL_BYTES = 32, 1024

-- The longest field and value that are small with a short header.
local SMALL_PAYLOAD = SMALL_BYTES - 11

-- An entry begins with a tag, which is one higher for NOACTIVE.
local SHORT_TAG, LONG_TAG = 248, 250

-- The tag, the deadline's high and low parts, and the version.
local SHORT_HEADER = '>BHII'

local function escape(field)
  return string.sub(field, 1, 10) == MARKER and MARKER .. '+' .. string.sub(field, 11) or field
end

local function unescape(field)
  return string.sub(field, 1, 10) == MARKER and MARKER .. string.sub(field, 12) or field
end

local function decodeLong(entry)
  local tag = string.byte(entry)
  if (tag == LONG_TAG or tag == LONG_TAG + 1) and #entry >= 39 and not string.find(string.sub(entry, 2, 39), '%D') then
    local version = add(integer(string.match(string.sub(entry, 21, 39), '0*(.+)')), 0)
    local deadline = add(integer(string.match(string.sub(entry, 2, 20), '0*(.+)')), 0)
    if version and deadline then
      return version, deadline, tag ~= LONG_TAG, 40
    end
  end
end

-- Returns the version, the deadline (0 for none), whether it is NOACTIVE, and
-- where the value starts; nothing for a damaged entry.
local function decode(entry)
  if #entry >= 11 then
    local tag, high, low, version = structUnpack(SHORT_HEADER, entry)
    if tag == SHORT_TAG or tag == SHORT_TAG + 1 then
      return version, high * 2 ^ 32 + low, tag ~= SHORT_TAG, 12
    end
    return decodeLong(entry)
  end
end

local function encodeLong(version, deadline, noactive, value)
  local zeros = string.rep('0', 18)
  return string.char(noactive and LONG_TAG + 1 or LONG_TAG) .. string.sub(zeros .. decimal(deadline), -19)
    .. string.sub(zeros .. decimal(version), -19) .. value
end

local function encode(version, deadline, noactive, value)
  -- Arithmetic turns an integer that is kept as a string into a number, and costs less than type().
  if version + 0 >= 2 ^ 32 or deadline + 0 >= 2 ^ 48 then
    return encodeLong(version, deadline, noactive, value)
  end
  local low = deadline % 2 ^ 32
  return structPack(SHORT_HEADER, noactive and SHORT_TAG + 1 or SHORT_TAG, (deadline - low) / 2 ^ 32, low, version)
    .. value
end

-- For the short cuts: returns the header that follows an entry's, with the next
-- version and with deadline, or if that is nil with the same one. Returns nil
-- unless the entry is live, both headers are short, and the indexes need no change.
local function nextHeader(entry, deadline)
  if not entry or #entry < 11 then
    return nil
  end
  local tag, high, low, version = structUnpack(SHORT_HEADER, entry)
  local was = high * 2 ^ 32 + low
  if tag ~= SHORT_TAG or version == 2 ^ 32 - 1 or was ~= 0 and was <= (now or clock()) then
    return nil
  elseif deadline and deadline ~= was then
    if deadline ~= 0 and (was == 0 or deadline < was) then
      return nil
    end
    low = deadline % 2 ^ 32
    high = (deadline - low) / 2 ^ 32
  end
  return structPack(SHORT_HEADER, tag, high, low, version + 1)
end

local function isLargeMarker(marker)
  return marker and marker ~= HASH and marker:sub(1, 2) == HASH
end

local function damaged(field)
  fail("ERR field '" .. string.gsub(string.sub(unescape(field), 1, 64), '[^ -~]', '?')
    .. "' is damaged: it was not written through tairproxy")
end

-- found is how a key's marker begins, or false for a native key.
local function failForKind(found)
  if found and found ~= HASH and found ~= STRING then
    fail('ERR the key is in a stored format that this version of tairproxy does not know')
  end
  fail(WRONGTYPE)
end

-- Fails unless the key, whose marker has been read, is missing or of this kind.
local function checkKind(key, kind)
  local found = key.marker and key.marker:sub(1, 2)
  if found ~= kind and (found or call('EXISTS', key.name) ~= 0) then
    failForKind(found)
  end
end

-- Reads the marker, and returns one field's entry. Fails unless the key is missing or of this kind.
local function fetch(key, kind, field)
  local reply = key.read or call('HMGET', key.name, MARKER, field)
  key.marker, key.read = reply[1], false
  if reply[1] ~= kind then
    checkKind(key, kind)
  end
  return reply[2]
end

-- Returns the marker of a key of any type, or false. Only a hash counts as accessed.
local function markerOf(name)
  local keyType = redis.pcall('TYPE', name).ok
  -- A caller who may not run TYPE leaves the type unknown.
  local marker = (keyType == 'hash' or not keyType) and redis.pcall('HGET', name, MARKER)
  return type(marker) == 'string' and marker
end

-- Returns the marker of a TairHash in a known format; false for anything else.
local function hashMarkerOf(name)
  local marker = markerOf(name)
  return marker and marker:sub(1, 2) == HASH and marker
end
