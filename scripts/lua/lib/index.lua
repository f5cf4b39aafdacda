-- Keeping the indexes. A score is a lower bound of the deadlines behind it.
-- Writes add loose fields to level two, one member each; lib/slabpack.lua packs them later.
--
-- Writes add to the indexes before they store data, so a refusal halfway leaves
-- only a stale hint. Redis lets a script past maxmemory once it has written
-- anything, so a write removes nothing before it has added something.

-- Returns the score for an entry, or nil if the sweeper is to leave it alone.
local function scoreOf(deadline, noactive)
  if deadline ~= 0 and not noactive then
    return deadline == 1 and clock() or tonumber(deadline)
  end
end

-- Returns scoreOf for a stored entry, or nil if that is damaged.
local function scoreOfEntry(entry)
  local version, deadline, noactive = decode(entry)
  return version and scoreOf(deadline, noactive)
end

-- Returns score-field pairs for a list of fields and entries, and the lowest score.
local function scoresOf(entries)
  local scored, lowest = {}, nil
  for i = 1, #entries, 2 do
    local version, deadline, noactive = decode(entries[i + 1])
    local score = version and scoreOf(deadline, noactive)
    if score then
      scored[#scored + 1] = score
      scored[#scored + 1] = entries[i]
      lowest = lowest and lowest < score and lowest or score
    end
  end
  return scored, lowest
end

-- Level one.

-- Makes the sweeper visit the key no later than score. In a call without
-- indexes the proxy learns of the need from earliest, and adds the key itself.
local function indexKey(key, score)
  local current = dueKey and key.marker and call('ZSCORE', dueKey, key.name)
  if not current or current + 0 > score then
    if dueKey then
      call('ZADD', dueKey, score, key.name)
    end
    if earliest == 0 or score < earliest then
      earliest = score
    end
  end
end

local function unindexKey(key)
  if dueKey then
    redis.pcall('ZREM', dueKey, key.name)
  end
end

-- Level two.

local PACK_REQUEST = '\255tairproxy!pack'

-- A note of how many names the slabs hold. It exists as long as they do.
local SLAB_COUNT = '\255tairproxy!count'

-- Up to this many members, Redis by default stores a sorted set more compactly than slabs would.
local COMPACT_SET_SIZE = 128

-- Whether a member is a loose field, and not a slab, a note or a request.
local function isFieldMember(member)
  return string.byte(member) ~= 255 or string.sub(member, 1, 10) ~= MARKER or string.sub(member, 11, 11) == '+'
    or isParked(member)
end

-- Gives the sweeper a job for a certain time, in a level two that exists.
local function addRequest(key, request, time)
  call('ZADD', key.deadlines, time, request)
  indexKey(key, time)
end

local changesUntilCheck

-- Asks the sweeper to pack level two, after one in 64 of the changes to it. No count is stored,
-- so each call starts at a point that depends on the time.
local function countIndexChanges(key, count)
  changesUntilCheck = (changesUntilCheck or clock() % 64) - count
  if changesUntilCheck < 0 then
    changesUntilCheck = 63
    local worthwhile = call('ZCARD', key.deadlines) > COMPACT_SET_SIZE or call('ZSCORE', key.deadlines, SLAB_COUNT)
    -- The delay lets more fields gather.
    if worthwhile and call('ZADD', key.deadlines, 'NX', clock() + 100, PACK_REQUEST) == 1 then
      indexKey(key, clock() + 100)
    end
  end
end

-- Adds score-field pairs, and the key to level one; lowest is the lowest of the scores.
local function addLooseFields(key, scored, lowest)
  if not key.deadlines then
    return indexKey(key, lowest)
  end
  local covered = call('ZCOUNT', key.deadlines, '-inf', lowest) > 0
  callInSlices('ZADD', key.deadlines, scored)
  if not covered then
    indexKey(key, lowest)
    call('SADD', registryKey, key.deadlines)
  end
end

-- addLooseFields, for a write.
local function indexFields(key, scored, lowest)
  addLooseFields(key, scored, lowest)
  if key.deadlines then
    countIndexChanges(key, #scored / 2)
  end
end

-- Removes loose fields that have been deleted, and with the last member the key from level one.
local function unindexFields(key, fields)
  if key.deadlines then
    callInSlices('ZREM', key.deadlines, fields, redis.pcall)
    if redis.pcall('EXISTS', key.deadlines) == 0 then
      redis.pcall('SREM', registryKey, key.deadlines)
      unindexKey(key)
    elseif now then -- Reading a field with a deadline has read the clock.
      pcall(countIndexChanges, key, #fields)
    end
  end
end

-- Drops what an earlier key of the same name has left, for a hash that is becoming large.
local function resetLevelTwo(key)
  if key.deadlines and call('EXISTS', key.deadlines) == 1 then
    call('SADD', registryKey, key.deadlines) -- A full Redis refuses this, and not the UNLINK.
    call('UNLINK', key.deadlines)
    call('SREM', registryKey, key.deadlines)
  end
end

-- Returns the lowest score, or nil if level two is empty.
local function lowestScore(key)
  local score = call('ZRANGE', key.deadlines, 0, 0, 'WITHSCORES')[2]
  return score and (floatOf(score) or math.huge)
end

-- Asks the sweeper to rebuild level two. The request is a member of level two
-- itself, and carries the cursor, so that any proxy can go on with it.
local function requestRebuild(key, cursor)
  addLooseFields(key, {1, PRIVATE .. cursor}, 1)
end

-- Returns the cursor of a member that is such a request, and nil for any other.
local function rebuildCursorOf(member)
  if string.sub(member, 1, #PRIVATE) == PRIVATE then
    return string.match(member, '#(n?%d+)$') or '0'
  end
end

-- Whether a rebuild has begun and not ended.
local function isRebuilding(key)
  for _, member in ipairs(call('ZRANGEBYSCORE', key.deadlines, 1, 1, 'LIMIT', 0, 8)) do
    if (rebuildCursorOf(member) or '0') ~= '0' then
      return true
    end
  end
  return false
end

-- Both side keys.

-- Makes the registry list exactly those of the side keys that exist.
local function registerSideKeys(key)
  for _, name in ipairs({key.deadlines, key.order}) do
    call(call('EXISTS', name) == 1 and 'SADD' or 'SREM', registryKey, name)
  end
end

-- Returns whether there was anything to drop. run is call or redis.pcall.
local function dropSideKeys(key, run)
  local unlinked = run('UNLINK', key.deadlines, key.order)
  return run('SREM', registryKey, key.deadlines, key.order) ~= 0 or unlinked ~= 0
end

-- Gives the side keys of a renamed hash to its new name. Returns whether level two was among them.
local function moveSideKeys(source, target)
  for from, to in pairs({[source.deadlines] = target.deadlines, [source.order] = target.order}) do
    if call('EXISTS', from) == 1 then
      call('RENAME', from, to)
      call('SADD', registryKey, to)
    end
  end
  return call('EXISTS', target.deadlines) == 1
end

-- Removes the key's bookkeeping. Whatever the caller may not remove, the repair scan will.
local function forget(key, large)
  unindexKey(key)
  if large and key.deadlines then
    dropSideKeys(key, redis.pcall)
  end
end

-- The order index.

local stampCount = 0

-- Gives a large hash a new stamp, because its set of fields is changing. The
-- order index holds the stamp that it is accurate for: if it was up to date,
-- it follows, and restamp returns true so that the caller applies the change.
--
-- The padding takes the marker past the 64 bytes that Redis allows in a
-- listpack, in which each look-up of a field would walk all the others.
local function restamp(key)
  local old = PRIVATE .. key.marker
  stampCount = stampCount + 1
  key.marker = HASH .. nonce .. string.format('%d', stampCount) .. '..................................................'
  if key.order and type(redis.pcall('ZSCORE', key.order, old)) == 'string' then
    return redis.pcall('ZADD', key.order, '0', PRIVATE .. key.marker) == 1 and redis.pcall('ZREM', key.order, old) == 1
  end
end
