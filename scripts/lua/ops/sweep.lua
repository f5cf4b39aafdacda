-- needs: state format index hash sweep
-- Active expiry of one key that level one calls due. No arguments.
-- Result: 1, or 0 if the call's budget was spent before this key's turn.
-- o.budget lowers the budget, for calls that are sent together.
function ops.sweep(o)
  budget = math.min(budget, tonumber(o.budget or budget))
  if budget <= 0 then
    return 0
  end
  budget = budget - 5
  local value, score = rcall('HGET', key, MARKER), nil
  if type(value) == 'table' and not string.find(value.err, 'WRONGTYPE') then
    fail(value.err)
  end
  marker = type(value) == 'string' and value
  local kind = marker and sub(marker, 1, 2)
  if marker == HASH then
    score = sweepSmall(call('HGETALL', key), math.huge)
  elseif kind == HASH and deadlinesKey then
    -- A first small step finds out whether the values are huge.
    local limit = 8
    while marker and budget > 0 and sweepLarge(limit) > 0 do
      limit = 64
    end
    score = call('ZRANGE', deadlinesKey, 0, 0, 'WITHSCORES')[2]
    -- A key with more to do goes behind the others that are due.
    score = score and math.max(tonumber(score) or math.huge, clock())
    if not score then
      call('SREM', registryKey, deadlinesKey)
    end
  elseif kind == HASH then
    -- Its slot is migrating, and level two is out of reach until that ends.
    return 0
  elseif kind and kind ~= STRING then
    -- A later release can read this key; leave it in line for one.
    score = clock() + 10000
  else
    forget(true)
  end
  if dueKey and (marker or score) then
    call('ZREM', dueKey, key)
    if score then
      call('ZADD', dueKey, score, key)
    end
  end
  return 1
end
