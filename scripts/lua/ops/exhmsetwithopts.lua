-- needs: state options many
-- Arguments: field, value, version, seconds, repeated. Result: OK.
function ops.exhmsetwithopts(o, first, last)
  -- A field named twice is checked both times against the version that it had before the command.
  local before = {}
  return storeAll(first, last, 4, function(at, version)
    if before[args[at]] == nil then
      before[args[at]] = version or false
    end
    nextVersion({ver = args[at + 2]}, before[args[at]])
    return nextVersion(o, version), deadlineOf({ex = args[at + 3], module = o.module}), false
  end)
end
