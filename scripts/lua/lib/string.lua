-- Reading and storing a TairString.

-- Returns the version, the entry and where its value starts; nothing if the key is missing.
local function loadString(key)
  local entry = fetch(key, STRING, STRING_FIELD)
  if key.marker then
    local version, _, _, start = decode(entry or '')
    return version or damaged(STRING_FIELD), entry, start
  end
end

local function flagsOf(key)
  return tonumber(string.sub(key.marker, 3)) or 0
end

-- Gives the key a deadline, or none for 0, after its entry has replaced old. If the
-- caller's ACL allows the value but not the TTL, it leaves no half of the write.
local function setStringDeadline(key, deadline, old)
  local reply
  if deadline == 0 then
    reply = redis.pcall('PERSIST', key.name)
  else
    reply = redis.pcall('PEXPIREAT', key.name, decimal(deadline))
  end
  if reply == 0 or reply == 1 then
    return
  elseif old then
    call('HSET', key.name, MARKER, key.marker, STRING_FIELD, old)
  else
    call('HDEL', key.name, MARKER, STRING_FIELD)
  end
  fail(reply.err)
end

-- Stores a value, and the TTL unless the options say KEEPTTL. old is the entry that it replaces.
local function storeString(key, o, version, value, old)
  local deadline = 0
  if not o.keepttl then
    deadline = deadlineOf(o)
  end
  local entry = encode(version, 0, false, value)
  if old and not o.flags then
    call('HSET', key.name, STRING_FIELD, entry)
  else
    call('HSET', key.name, MARKER, STRING .. (o.flags or ''), STRING_FIELD, entry)
  end
  if deadline ~= 0 or old and not o.keepttl then
    setStringDeadline(key, deadline, old)
  end
end
