-- needs: state integer options string
-- Arguments: value, version. Result: [OK, "", version]; [status, value, version] if stale; -1 if missing.
function ops.excas(o, first)
  local was, value, old = loadString()
  if not was then
    return -1
  elseif was ~= integer(args[first + 1]) then
    return {{ok = o.module and 'CAS_FAILED' or STALE}, value, exact(was)}
  end
  local version = nextVersion(o, was)
  storeString(o, version, args[first], old)
  return {{ok = 'OK'}, {ok = ''}, exact(version)}
end
