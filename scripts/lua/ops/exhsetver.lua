-- needs: state integer format hash
-- Arguments: field, version. Result: 1, or 0 if the field is missing.
function ops.exhsetver(_, first)
  local version, deadline, noactive, start, entry = load(args[first])
  if not version then
    return 0
  end
  call('HSET', key, args[first], encode(integer(args[first + 1]), deadline, noactive, sub(entry, start)))
  return 1
end
