-- All four commands that set a field's deadline; the time is among the options.
-- Arguments: field. Result: 1, or 0 if it is missing.
function ops.exhexpire(o, key, first)
  local field, noactive = args[first], o.noactive
  local deadline = deadlineOf(o)
  if (o.ex or o.px) == '0' then
    deadline = 1
  end
  local was, wasDeadline, wasNoactive, start, entry = loadField(key, field)
  if not was then
    return 0
  end
  local version = nextVersion(o, was)
  entry = encode(version, deadline, noactive, string.sub(entry, start))
  storeField(key, field, entry, deadline, noactive, wasDeadline, wasNoactive)
  return 1
end
