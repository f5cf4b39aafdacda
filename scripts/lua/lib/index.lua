-- needs: state format
-- Keeping the indexes. A score is a lower bound of the deadlines behind it.
--
-- Writes file their hints before they store data, so a refusal halfway leaves
-- only a stale hint. Redis lets a script past maxmemory once it has written
-- anything, so nothing here removes before it has added.

-- Runs command on target with the items of list, a slice at a time, since unpack is limited.
local function each(command, target, list, run)
  for i = 1, #list, 500 do
    (run or call)(command, target, unpack(list, i, math.min(i + 499, #list)))
  end
end

-- Returns the score for an entry, or nil if the sweeper is to leave it alone.
local function scoreOf(deadline, noactive)
  if deadline ~= 0 and not noactive then
    return deadline == 1 and clock() or tonumber(deadline)
  end
end

-- Makes sure that the sweeper visits the key no later than score. In a bare
-- call the proxy learns of the need from earliest, and files the key itself.
local function fileKey(score)
  local filed = dueKey and marker and call('ZSCORE', dueKey, key)
  if not filed or tonumber(filed) > score then
    if dueKey then
      call('ZADD', dueKey, score, key)
    end
    if earliest == 0 or score < earliest then
      earliest = score
    end
  end
end

-- Files score-field pairs in level two; first is the lowest of the scores.
local function fileFields(scored, first)
  local covered = deadlinesKey and call('ZCOUNT', deadlinesKey, '-inf', first) > 0
  if deadlinesKey then
    each('ZADD', deadlinesKey, scored)
  end
  if not covered then
    fileKey(first)
    if deadlinesKey then
      call('SADD', registryKey, deadlinesKey)
    end
  end
end

-- Returns score-field pairs for a list of fields and entries, and the lowest score.
local function scores(entries)
  local scored, first = {}, nil
  for i = 1, #entries, 2 do
    local version, deadline, noactive = decode(entries[i + 1])
    local score = version and scoreOf(deadline, noactive)
    if score then
      scored[#scored + 1] = score
      scored[#scored + 1] = entries[i]
      first = first and first < score and first or score
    end
  end
  return scored, first
end

-- Removes the key's bookkeeping. Whatever the caller may not remove, the repair scan will.
local function forget(large)
  if dueKey then
    rcall('ZREM', dueKey, key)
  end
  if large and deadlinesKey then
    rcall('UNLINK', deadlinesKey, orderKey)
    rcall('SREM', registryKey, deadlinesKey, orderKey)
  end
end

-- Gives a large hash a new stamp, because its set of fields is changing. The
-- order index holds the stamp that it is accurate for: if it was up to date,
-- it follows, and restamp returns true so that the caller applies the change.
--
-- The padding takes the marker past the 64 bytes that Redis allows in a
-- listpack, in which each look-up of a field would walk all the others.
local stamps = 0
local function restamp()
  local old = PRIVATE .. marker
  stamps = stamps + 1
  marker = HASH .. nonce .. stamps .. '..................................................'
  if orderKey and type(rcall('ZSCORE', orderKey, old)) == 'string' then
    return rcall('ZADD', orderKey, 0, PRIVATE .. marker) == 1 and rcall('ZREM', orderKey, old) == 1
  end
end
