-- needs: state integer options string
-- Arguments: value. Result: OK or the version; nil if stopped by NX or XX.
function ops.exset(o, first)
  local was, _, old = loadString()
  if stopped(o, was) then
    return false
  end
  local version = nextVersion(o, was)
  storeString(o, version, args[first], old)
  return o.withversion and exact(version) or {ok = 'OK'}
end
