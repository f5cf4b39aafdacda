-- The repair scan's operations.

-- A write that changes nothing lets those behind it past maxmemory, where
-- adding a deadline to the indexes is the only way to free its field.
local function passMaxmemory()
  call('SREM', registryKey, registryKey)
end

-- Checks one key against its bookkeeping. No arguments. Result: what it found:
-- 'large', 'filed', 'dropped' or 'sound'; nil if the call's budget is spent.
function ops.repair(_, key)
  if budget <= 0 then
    return false
  end
  budget = budget - 6
  local value = redis.pcall('TYPE', key.name).ok == 'hash' and call('HGET', key.name, MARKER)
  local kind = value and string.sub(value, 1, 2)
  if not dueKey or kind and kind ~= HASH and kind ~= STRING then
    return 'sound'
  end
  key.marker = kind == HASH and value
  local current, lowest, outcome = call('ZSCORE', dueKey, key.name), nil, 'sound'
  if key.marker and key.marker ~= HASH then
    passMaxmemory()
    -- Writes do not keep up an order index that has lost the hash's stamp, so it is of no more use.
    if not call('ZSCORE', key.order, PRIVATE .. key.marker) then
      call('UNLINK', key.order)
    end
    registerSideKeys(key)
    requestUpkeep(key)
    budget = budget - 15
    lowest, outcome = lowestScore(key), 'large'
  elseif dropSideKeys(key, call) then
    outcome = 'dropped'
  end
  if key.marker == HASH then
    local entries = call('HGETALL', key.name)
    spend(entries)
    lowest = select(2, scoresOf(entries))
  end
  if lowest and (floatOf(current or '') or math.huge) > lowest then
    indexKey(key, lowest)
    return outcome == 'large' and outcome or 'filed'
  elseif current and not lowest then
    call('ZREM', dueKey, key.name)
    return outcome == 'large' and outcome or 'dropped'
  end
  return outcome
end

-- Checks a slice of a large hash against level two. Arguments: cursor, which is '0' at first.
-- Result: the next one, which is '0' at the end.
function ops.audit(_, key, first)
  key.marker = hashMarkerOf(key.name)
  if not key.marker or key.marker == HASH then
    return '0'
  end
  passMaxmemory()
  return auditSlice(key, args[first])
end

-- Adds a key that was written without its indexes to them. No arguments.
-- Result: 1, or 0 if it has to be asked again later.
function ops.adopt(_, key)
  local marker = hashMarkerOf(key.name)
  -- One rebuild at a time, or steady writes would start them faster than they end.
  if marker and marker ~= HASH and dueKey and isRebuilding(key) then
    return 0
  end
  adopt(key)
  return 1
end
