-- Arguments: field, amount. Result: the new value.

local CROSSED_BOUNDS = 'ERR min value is bigger than max value'

-- sum is addInteger or a function like it.
local function incrementField(o, key, first, sum)
  local field, noactive = args[first], o.noactive
  local deadline = deadlineOf(o)
  local was, wasDeadline, wasNoactive, start, entry = loadField(key, field)
  local text, result = sum(o, was and string.sub(entry, start) or o.def or '0', args[first + 1])
  local version = nextVersion(o, was)
  if o.keepttl and was then
    deadline, noactive = wasDeadline, noactive or wasNoactive
  end
  entry = encode(version, deadline, noactive, text or fail(result))
  storeField(key, field, entry, deadline, noactive, wasDeadline, wasNoactive)
  return result
end

function ops.exhincrby(o, key, first)
  if o.min and o.max and less(integer(o.max), integer(o.min)) then
    fail(CROSSED_BOUNDS)
  end
  return incrementField(o, key, first, addInteger)
end

function ops.exhincrby_plain(o, key, first)
  local field, amount, time = args[first], args[first + 1], o.time
  local deadline = time == 0 and 0 or (now or clock()) + time
  local reply = call('HMGET', key.name, MARKER, field)
  local entry = reply[2]
  local header = nextHeader(entry, deadline)
  if header and (reply[1] == HASH and #field < SMALL_PAYLOAD - 11 or isLargeMarker(reply[1])) then
    local sum = addSmall(entry, 12, amount)
    if sum then
      call('HSET', key.name, field, header .. string.format('%d', sum))
      return sum
    end
  end
  key.read = reply
  return ops.exhincrby(o, key, first)
end

function ops.exhincrbyfloat(o, key, first)
  if floatBoundsCross(o) then
    fail(CROSSED_BOUNDS)
  end
  return incrementField(o, key, first, function(_, value, amount)
    return addFloat(o, key, value, amount, 'ERR value is not an float')
  end)
end
