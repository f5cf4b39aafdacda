-- needs: state format index
-- Reading, storing and removing the fields of a TairHash.

-- Deletes fields that exist, and the key with its last one. left, if known, is how many remain.
local function remove(fields, left)
  local large = marker ~= HASH
  if left ~= 0 then
    each('HDEL', key, fields)
  end
  if left == 0 or not left and call('HLEN', key) == 1 then
    call('HDEL', key, MARKER, unpack(left and fields or {}))
    marker = false
    forget(large)
  elseif large then
    if restamp() then
      each('ZREM', orderKey, fields, rcall)
    end
    rcall('HSET', key, MARKER, marker)
    if deadlinesKey then
      each('ZREM', deadlinesKey, fields, rcall)
      if rcall('EXISTS', deadlinesKey) == 0 then
        rcall('SREM', registryKey, deadlinesKey)
        forget(false)
      end
    end
  end
end

-- Deletes expired fields and announces them.
local function retire(fields, left)
  remove(fields, left)
  expired = expired + #fields
  local channel = 'tairhash@' .. db .. '@' .. key .. '__:expired'
  for i = 1, #fields do
    local name = unescape(fields[i])
    if type(rcall('PUBLISH', channel, name)) == 'table' then
      unannounced[#unannounced + 1] = {key, name}
    end
  end
end

local function isDue(deadline)
  return deadline ~= 0 and type(deadline) == 'number' and deadline <= clock()
end

-- retire, for a command that goes on to write. The HSET changes nothing, but a
-- full Redis refuses it, where a deletion would let the write past maxmemory.
local function retireBeforeWrite(fields)
  call('HSET', key, MARKER, marker)
  retire(fields)
end

-- For a write: returns what decode does and then the entry, or nothing if the
-- field is missing. An expired field is retired, and so is missing.
local function load(field)
  local entry = fetch(HASH, field)
  if entry then
    local version, deadline, noactive, start = decode(entry)
    if not version then
      damaged(field)
    elseif not isDue(deadline) then
      return version, deadline, noactive, start, entry
    end
    retireBeforeWrite({field})
  end
end

-- Stores a list of fields and entries. added names the new ones; scored holds
-- the score-field pairs that need filing, the lowest being first; wide says
-- that an entry is too long for a small hash.
local function commit(entries, added, scored, first, wide)
  local before = marker
  local large = marker and marker ~= HASH
  if not large and (wide or #added > 0 and (marker and call('HLEN', key) - 1 or 0) + #added > SMALL_FIELDS) then
    local held, soonest = scores(marker and call('HGETALL', key) or {})
    if deadlinesKey and call('EXISTS', deadlinesKey) == 1 then
      call('SADD', registryKey, deadlinesKey) -- A full Redis refuses this, and not the UNLINK.
      call('UNLINK', deadlinesKey)
      call('SREM', registryKey, deadlinesKey)
    end
    if soonest then
      fileFields(held, soonest)
    end
    large, marker = true, HASH
  end
  if first and large then
    fileFields(scored, first)
  elseif first then
    fileKey(first)
  end
  if large and (#added > 0 or marker == HASH) and restamp() then
    local members = {}
    for i = 1, #added do
      members[2 * i - 1], members[2 * i] = 0, added[i]
    end
    each('ZADD', orderKey, members)
  end
  marker = marker or HASH
  if marker ~= before then
    entries[#entries + 1] = MARKER
    entries[#entries + 1] = marker
  end
  each('HSET', key, entries)
end

-- Stores one field. wasDeadline and wasNoactive are what load returned for it.
local function store(field, entry, deadline, noactive, wasDeadline, wasNoactive)
  local score = deadline ~= wasDeadline or wasNoactive
  score = score and scoreOf(deadline, noactive)
  if score and wasDeadline and wasDeadline ~= 0 and not wasNoactive and score >= tonumber(wasDeadline) then
    score = nil
  end
  local wide = #field + #entry > SMALL_BYTES
  if wasDeadline and not score and not (wide and marker == HASH) then
    call('HSET', key, field, entry)
  else
    commit({field, entry}, {not wasDeadline and field or nil}, score and {score, field}, score, wide)
  end
end
