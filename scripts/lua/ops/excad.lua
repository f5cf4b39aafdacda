-- needs: state integer format string
-- Arguments: version. Result: 1 deleted, 0 stale, -1 missing.
function ops.excad(_, first)
  local version = loadString()
  if version ~= integer(args[first]) then
    return version and 0 or -1
  end
  return call('UNLINK', key)
end
