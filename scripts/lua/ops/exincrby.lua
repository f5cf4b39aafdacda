-- Arguments: amount. Result: the new value, perhaps with its version; nil if stopped by NX or XX.

local BAD_BOUNDS = 'ERR min or max is specified, but not valid'

function ops.exincrby(o, key, first)
  if o.min and o.max and less(integer(o.max), integer(o.min)) then
    fail(BAD_BOUNDS)
  end
  local was, old, start = loadString(key)
  if o.nx and was or o.xx and not was then
    return false
  end
  local text, result
  if o.def and not was then
    text, result = o.def, exact(integer(o.def))
  else
    text, result = addInteger(o, was and string.sub(old, start) or '0', args[first])
  end
  local version = nextVersion(o, was)
  if not text then
    fail(result)
  elseif o.nonegative and string.sub(text, 1, 1) == '-' then
    text, result = '0', 0
  end
  storeString(key, o, version, text, old)
  return o.withversion and {result, exact(version)} or result
end

function ops.exincrby_plain(o, key, first)
  local reply = call('HMGET', key.name, MARKER, STRING_FIELD)
  local old, sum = reply[2], nil
  local header = nextHeader(old, 0)
  if header and reply[1] == STRING then
    sum = addSmall(old, 12, args[first])
  end
  if not sum then
    key.read = reply
    return ops.exincrby(o, key, first)
  end
  local deadline = o.time == 0 and 0 or (now or clock()) + o.time
  key.marker = STRING
  call('HSET', key.name, STRING_FIELD, header .. string.format('%d', sum))
  setStringDeadline(key, deadline, old)
  return sum
end

function ops.exincrbyfloat(o, key, first)
  if floatBoundsCross(o) then
    fail(BAD_BOUNDS)
  end
  local was, old, start = loadString(key)
  if o.nx and was or o.xx and not was then
    return false
  end
  local text, result = addFloat(o, key, was and string.sub(old, start) or '0', args[first], 'ERR value is not a float')
  storeString(key, o, nextVersion(o, was), text or fail(result), old)
  return result
end
