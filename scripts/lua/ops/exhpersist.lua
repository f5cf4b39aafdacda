-- needs: state format hash
-- Arguments: field. Result: 1 if it had a deadline, else 0.
function ops.exhpersist(_, first)
  local version, deadline, _, start, entry = load(args[first])
  if not version or deadline == 0 then
    return 0
  end
  call('HSET', key, args[first], encode(version, 0, false, sub(entry, start)))
  return 1
end
