-- Arguments: value. Result: OK or the version; nil if stopped by NX or XX.
function ops.exset(o, key, first)
  local was, old = loadString(key)
  if o.nx and was or o.xx and not was then
    return false
  end
  local version = nextVersion(o, was)
  storeString(key, o, version, args[first], old)
  return o.withversion and exact(version) or OK
end

function ops.exset_plain(o, key, first)
  local reply = call('HMGET', key.name, MARKER, STRING_FIELD)
  local old = reply[2]
  local header = nextHeader(old, 0)
  if not header or reply[1] ~= STRING then
    key.read = reply
    return ops.exset(o, key, first)
  end
  local deadline = o.time == 0 and 0 or (now or clock()) + o.time
  key.marker = STRING
  call('HSET', key.name, STRING_FIELD, header .. args[first])
  setStringDeadline(key, deadline, old)
  return OK
end
