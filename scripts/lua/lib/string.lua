-- needs: state integer format options
-- Reading and storing a TairString.

-- Returns the version, the value and the entry; nothing if the key is missing.
local function loadString()
  local entry = fetch(STRING, STRING_FIELD)
  if marker then
    local version, _, _, start = decode(entry or '')
    return version or damaged(STRING_FIELD), sub(entry, start), entry
  end
end

local function flagsOf()
  return tonumber(sub(marker, 3)) or 0
end

-- Whether NX or XX stops the command.
local function stopped(o, version)
  return o.nx and version or o.xx and not version
end

-- Stores a value, and the TTL unless the options say KEEPTTL. old is the entry that it replaces.
local function storeString(o, version, value, old)
  local deadline = deadlineOf(o)
  call('HSET', key, MARKER, o.flags and STRING .. o.flags or marker or STRING,
    STRING_FIELD, encode(version, 0, false, value))
  local reply
  if deadline ~= 0 then
    reply = rcall('PEXPIREAT', key, decimal(deadline))
  elseif old and not o.keepttl then
    reply = rcall('PERSIST', key)
  end
  if type(reply) == 'table' then
    -- The caller's ACL allows the value but not the TTL: leave no half of the write.
    if old then
      call('HSET', key, MARKER, marker, STRING_FIELD, old)
    else
      call('HDEL', key, MARKER, STRING_FIELD)
    end
    fail(reply.err)
  end
end
