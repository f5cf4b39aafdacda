-- Reading, storing and removing the fields of a TairHash.

-- Deletes fields that exist, and the key with its last one. left, if known, is how many remain.
-- taken says that the caller has taken them out of level two.
local function removeFields(key, fields, left, taken)
  local large = key.marker ~= HASH
  if left ~= 0 then
    callInSlices('HDEL', key.name, fields)
  end
  if left == 0 or not left and call('HLEN', key.name) == 1 then
    call('HDEL', key.name, MARKER, unpack(left and fields or {}))
    key.marker = false
    forget(key, large)
  elseif large then
    if restamp(key) then
      callInSlices('ZREM', key.order, fields, redis.pcall)
    end
    redis.pcall('HSET', key.name, MARKER, key.marker)
    unindexFields(key, taken and {} or fields)
  end
end

-- Publishes the expiry of fields that have been deleted.
local function announce(key, fields)
  expiredCount = expiredCount + #fields
  local channel = 'tairhash@' .. db .. '@' .. key.name .. '__:expired'
  local try, firstByte = redis.pcall, string.byte
  for i = 1, #fields do
    local name = fields[i]
    if firstByte(name) == 255 then
      -- A parked field was counted and announced when it was parked.
      name = not isParked(name) and unescape(name)
      expiredCount = expiredCount - (name and 0 or 1)
    end
    local receivers = name and try('PUBLISH', channel, name)
    if receivers ~= 0 and type(receivers) == 'table' then
      unannounced = unannounced or {}
      unannounced[#unannounced + 1] = {key.name, name}
    end
  end
end

-- retire, with an expiry stream. taken is as in removeFields; entryOf, if given, maps each field to its entry.
local function retireWithEvents(key, fields, left, taken, entryOf)
  local recorded, gainedFields = recordEvents(key, fields, entryOf)
  if #recorded > 0 then
    removeFields(key, recorded, not gainedFields and left or nil, taken)
    announce(key, recorded)
  end
end

-- Deletes expired fields and announces them.
local function retire(key, fields, left)
  if eventText then
    return retireWithEvents(key, fields, left)
  end
  removeFields(key, fields, left)
  announce(key, fields)
end

local function isDue(deadline)
  return deadline ~= 0 and deadline + 0 <= (now or clock())
end

-- retire, for a command that goes on to write. The HSET changes nothing, but a
-- full Redis refuses it, where a deletion would let the write past maxmemory.
local function retireBeforeWrite(key, fields)
  call('HSET', key.name, MARKER, key.marker)
  retire(key, fields)
end

-- For a write: returns the version, the deadline, whether that is NOACTIVE, where the value starts,
-- and the entry; or nothing if the field is missing.
-- An expired field is retired, and so is missing.
local function loadField(key, field)
  local entry = fetch(key, HASH, field)
  if entry then
    local version, deadline, noactive, start = decode(entry)
    if not version then
      damaged(field)
    elseif deadline == 0 or deadline + 0 > (now or clock()) then
      return version, deadline, noactive, start, entry
    end
    retireBeforeWrite(key, {field})
  end
end

-- Gives a small or missing hash the level two that a large one has.
local function makeLarge(key)
  local scored, lowest = scoresOf(key.marker and call('HGETALL', key.name) or {})
  resetLevelTwo(key)
  if lowest then
    indexFields(key, scored, lowest)
  end
  key.marker = HASH
end

local function addToOrder(key, fields)
  local members = {}
  for i = 1, #fields do
    members[2 * i - 1], members[2 * i] = '0', fields[i]
  end
  callInSlices('ZADD', key.order, members)
end

-- Stores a list of fields and entries. added names the new ones; scored holds
-- the score-field pairs that the indexes lack, and lowest is their lowest score;
-- wide says that an entry is too long for a small hash.
local function commit(key, entries, added, scored, lowest, wide)
  local before = key.marker
  local large = before and before ~= HASH
  if not large and (wide or #added > 0 and (before and call('HLEN', key.name) - 1 or 0) + #added > SMALL_FIELDS) then
    makeLarge(key)
    large = true
  end
  if lowest and large then
    indexFields(key, scored, lowest)
  elseif lowest then
    indexKey(key, lowest)
  end
  if large and (#added > 0 or key.marker == HASH) then
    if restamp(key) then
      addToOrder(key, added)
    end
  end
  key.marker = key.marker or HASH
  if key.marker ~= before then
    entries[#entries + 1] = MARKER
    entries[#entries + 1] = key.marker
  end
  callInSlices('HSET', key.name, entries)
end

-- Stores one field. wasDeadline and wasNoactive are what loadField returned for it.
local function storeField(key, field, entry, deadline, noactive, wasDeadline, wasNoactive)
  -- A score is only a lower bound, so a deadline that stays or moves later needs no new one.
  local covered = deadline == 0 or noactive
    or wasDeadline and wasDeadline ~= 0 and not wasNoactive and deadline + 0 >= wasDeadline + 0
  local wide = #field + #entry > SMALL_BYTES
  if wasDeadline and covered and not (wide and key.marker == HASH) then
    call('HSET', key.name, field, entry)
    return
  end
  local score
  if not covered then
    score = scoreOf(deadline, noactive)
  end
  local marker = key.marker
  if wide or marker and (marker ~= HASH or not wasDeadline and call('HLEN', key.name) > SMALL_FIELDS) then
    commit(key, {field, entry}, {not wasDeadline and field or nil}, score and {score, field}, score, wide)
    return
  end
  -- The hash stays small, which takes none of commit's lists.
  if score then
    indexKey(key, score)
  end
  if marker then
    call('HSET', key.name, field, entry)
  else
    call('HSET', key.name, field, entry, MARKER, HASH)
    key.marker = HASH
  end
end
