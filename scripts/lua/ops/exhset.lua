-- needs: state format options hash
-- Arguments: field, value. Result: 1 new, 0 overwritten, -1 stopped by NX or XX.
function ops.exhset(o, first)
  local field, deadline, noactive = args[first], o.deadline or deadlineOf(o), o.noactive
  local was, wasDeadline, wasNoactive = load(field)
  if o.nx and was or o.xx and not was then
    return -1
  end
  if o.keepttl and was then
    deadline, noactive = wasDeadline, noactive or wasNoactive
  end
  -- The documented dialect does not check VER against version 0.
  local version = nextVersion(o, (was ~= 0 or o.module) and was or nil)
  store(field, encode(version, deadline, noactive, args[first + 1]), deadline, noactive, wasDeadline, wasNoactive)
  return was and 0 or 1
end
