-- needs: state format index adopt
-- DEL or UNLINK, with the keys' bookkeeping. Arguments: the command's name. Result: its reply.
function ops.del(o, first)
  local deleted = 0
  for n = 0, o.keys - 1 do
    turnTo(n)
    -- TYPE first, since a WRONGTYPE would show in the server's error counters.
    local was = rcall('TYPE', key).ok == 'hash' and hashMarker()
    deleted = deleted + call(args[first], key)
    if was then
      forget(was ~= HASH)
    end
  end
  return deleted
end
