-- needs: state format index sweep adopt
-- The repair scan's operations.

-- A write that changes nothing lets those behind it past maxmemory, where
-- filing a deadline is the only way to free its field.
local function passMaxmemory()
  call('SREM', registryKey, registryKey)
end

-- Checks one key against its bookkeeping. No arguments. Result: what it found:
-- 'large', 'filed', 'dropped' or 'sound'; nil if the call's budget is spent.
function ops.repair()
  if budget <= 0 then
    return false
  end
  budget = budget - 6
  local value = rcall('TYPE', key).ok == 'hash' and call('HGET', key, MARKER)
  local kind = value and sub(value, 1, 2)
  if not dueKey or kind and kind ~= HASH and kind ~= STRING then
    return 'sound'
  end
  marker = kind == HASH and value
  local filed, first, outcome = call('ZSCORE', dueKey, key), nil, 'sound'
  if marker and marker ~= HASH then
    passMaxmemory()
    -- Writes do not keep up an order index that has lost the hash's stamp, so it is of no more use.
    if not call('ZSCORE', orderKey, PRIVATE .. marker) then
      call('UNLINK', orderKey)
    end
    for _, sideKey in ipairs({deadlinesKey, orderKey}) do
      call(call('EXISTS', sideKey) == 1 and 'SADD' or 'SREM', registryKey, sideKey)
    end
    first, outcome = tonumber(call('ZRANGE', deadlinesKey, 0, 0, 'WITHSCORES')[2] or ''), 'large'
  elseif call('UNLINK', deadlinesKey, orderKey) + call('SREM', registryKey, deadlinesKey, orderKey) > 0 then
    outcome = 'dropped'
  end
  if marker == HASH then
    local entries = call('HGETALL', key)
    spend(entries)
    first = select(2, scores(entries))
  end
  if first and (tonumber(filed or '') or math.huge) > first then
    fileKey(first)
    return outcome == 'large' and outcome or 'filed'
  elseif filed and not first then
    call('ZREM', dueKey, key)
    return outcome == 'large' and outcome or 'dropped'
  end
  return outcome
end

-- Files a slice of a large hash in level two. Arguments: cursor. Result: the next one.
function ops.audit(_, first)
  local cursor = args[first]
  marker = hashMarker()
  if not marker or marker == HASH then
    return '0'
  end
  passMaxmemory()
  repeat
    cursor = refile(cursor)
  until cursor == '0' or budget <= 0
  return cursor
end

-- Files a key that was written without its indexes. No arguments.
-- Result: 1, or 0 if it has to be asked again later.
function ops.adopt()
  marker = hashMarker()
  if marker and marker ~= HASH and deadlinesKey then
    -- One rebuild at a time, or steady writes would start them faster than they end.
    for _, member in ipairs(call('ZRANGEBYSCORE', deadlinesKey, 1, 1, 'LIMIT', 0, 8)) do
      if sub(member, 1, #PRIVATE) == PRIVATE and member ~= PRIVATE .. '0' then
        return 0
      end
    end
  end
  adopt()
  return 1
end
