-- needs: state format index adopt
-- A native command that puts a key in place: RENAME, RENAMENX, COPY, MOVE or
-- RESTORE. The target is the last key, and is in database o.to if that is given.
-- With o.moves the first key goes. Arguments: the whole command. Result: its reply.
function ops.replace(o, first, last)
  local source, sourceDeadlines, sourceOrder, was = key, deadlinesKey, orderKey, hashMarker()
  local reply = call(unpack(args, first, last))
  turnTo(o.keys - 1)
  if reply == 0 or not dueKey or key == source and o.keys == 2 and not o.to then
    return reply
  end
  -- The command has happened. What the caller may not do below, the repair scan will.
  pcall(function()
    if o.to then
      call('SELECT', o.to)
    end
    forget(true)
    if o.moves and not o.to and was and was ~= HASH then
      marker = was
      for from, to in pairs({[sourceDeadlines] = deadlinesKey, [sourceOrder] = orderKey}) do
        if call('EXISTS', from) == 1 then
          call('RENAME', from, to)
          call('SADD', registryKey, to)
        end
      end
      if call('EXISTS', deadlinesKey) == 1 then
        return fileKey(1)
      end
    end
    adopt()
  end)
  if o.to then
    rcall('SELECT', db)
  end
  if o.moves and was then
    turnTo(0)
    forget(was ~= HASH)
  end
  return reply
end
