-- Arguments: field, value. Result: 1 new, 0 overwritten, -1 stopped by NX or XX.
function ops.exhset(o, key, first)
  local field, noactive = args[first], o.noactive
  local deadline = deadlineOf(o)
  local was, wasDeadline, wasNoactive = loadField(key, field)
  if o.nx and was or o.xx and not was then
    return -1
  end
  if o.keepttl and was then
    deadline, noactive = wasDeadline, noactive or wasNoactive
  end
  -- The documented dialect does not check VER against version 0.
  local version = nextVersion(o, (was ~= 0 or o.module) and was or nil)
  local entry = encode(version, deadline, noactive, args[first + 1])
  storeField(key, field, entry, deadline, noactive, wasDeadline, wasNoactive)
  return was and 0 or 1
end

function ops.exhset_plain(o, key, first)
  local field, value, time = args[first], args[first + 1], o.time
  local deadline = time == 0 and 0 or (now or clock()) + time
  local reply = call('HMGET', key.name, MARKER, field)
  local header = nextHeader(reply[2], deadline)
  if header and (reply[1] == HASH and #field + #value <= SMALL_PAYLOAD or isLargeMarker(reply[1])) then
    return call('HSET', key.name, field, header .. value)
  end
  key.read = reply
  return ops.exhset(o, key, first)
end
