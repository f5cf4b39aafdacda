-- Native commands that travel between a client's extended ones.

-- About how many bytes of strings the results hold.
local gatheredBytes = 0

local function gather(reply)
  if type(reply) == 'string' then
    gatheredBytes = gatheredBytes + #reply
  elseif type(reply) == 'table' then
    for i = 1, #reply do
      gather(reply[i])
    end
  end
  return reply
end

-- Returns a counter's new value, which Lua has rounded, from the key itself.
local function exactCounter(reply, name, key, field)
  local text
  name = string.lower(name)
  if name == 'hincrby' then
    text = redis.pcall('HGET', key.name, field)
  elseif string.find(name, '^incr') or string.find(name, '^decr') then
    text = redis.pcall('GET', key.name)
  end
  return type(text) == 'string' and exact(text) or reply
end

-- Arguments: the whole command. Result: its reply.
function ops.native(_, _, first, last)
  return gather(call(unpack(args, first, last)))
end

-- The same for a command that begins with its key, which the arguments leave out.
function ops.keyed(_, key, first, last)
  local reply = call(args[first], key.name, unpack(args, first + 1, last))
  if reply == 1 or reply == 0 or not reply then
    return reply
  end
  local replyType = type(reply)
  if replyType == 'string' then
    gatheredBytes = gatheredBytes + #reply
  elseif replyType == 'table' and #reply > 0 then
    gather(reply)
  elseif replyType == 'number' and (reply >= 2 ^ 53 or reply <= -2 ^ 53) then
    return exactCounter(reply, args[first], key, args[first + 1])
  end
  return reply
end

-- The same for a hash command, which is refused if the key is an extended one.
function ops.guard(o, key, first, last)
  if redis.pcall('HEXISTS', key.name, MARKER) == 1 then
    fail(WRONGTYPE)
  end
  return ops.keyed(o, key, first, last)
end

-- A guarded write that comes in pieces, because unpack is limited. Arguments: for
-- each piece its length, the command's name and what follows the key. Result: their replies.
function ops.guardpieces(o, key, first, last)
  local replies = {}
  while first <= last do
    local finish = first + args[first]
    replies[#replies + 1] = ops.guard(o, key, first + 1, finish)
    first = finish + 1
  end
  return replies
end

-- An extended read, which the proxy decodes. Arguments: fields.
-- Result: the marker and their entries; without a marker, whether the key exists.
-- For one field of a small hash it is the entry alone, since Redis is slow to send a table.
function ops.fetch(_, key, first, last)
  local reply
  if last - first < 500 then
    reply = call('HMGET', key.name, MARKER, unpack(args, first, last))
  else
    reply = readEntries(key, first, last, 1)
  end
  if not reply[1] then
    return call('EXISTS', key.name)
  elseif first == last and reply[1] == HASH and reply[2] then
    gatheredBytes = gatheredBytes + #reply[2]
    return reply[2]
  end
  for i = 2, #reply do
    gatheredBytes = gatheredBytes + #(reply[i] or '')
  end
  return reply
end

-- TYPE. Result: a hash's marker if it has one, and else the type. Only a hash
-- is looked into, since that look, unlike TYPE, resets a key's idle time.
function ops.type(_, key)
  local reply = call('TYPE', key.name)
  local marker = reply.ok == 'hash' and redis.pcall('HGET', key.name, MARKER)
  return type(marker) == 'string' and marker or reply
end
