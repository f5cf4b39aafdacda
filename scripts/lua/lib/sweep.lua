-- needs: state format index hash
-- Finding a key's due fields without being told their names.

-- Work that one call may still do in the background, in units of about a microsecond.
local budget = 1000

local function spend(entries)
  for i = 1, #entries do
    budget = budget - 0.5 - (entries[i] and #entries[i] or 0) / 500
  end
end

-- Splits fields and entries into the names of at most limit due fields, and the rest.
local function partition(entries, limit, evenNoactive)
  local due, rest = {}, {}
  for i = 1, #entries, 2 do
    local version, deadline, noactive = decode(entries[i + 1])
    if version and #due < limit and isDue(deadline) and (evenNoactive or not noactive) then
      due[#due + 1] = entries[i]
    elseif entries[i] ~= MARKER then
      rest[#rest + 1] = entries[i]
      rest[#rest + 1] = entries[i + 1]
    end
  end
  return due, rest
end

-- Retires up to limit due fields of a small hash. Returns the earliest score that is left.
local function sweepSmall(entries, limit, evenNoactive)
  local due, rest = partition(entries, limit, evenNoactive)
  spend(entries)
  if #due > 0 then
    budget = budget - 2 * #due
    retire(due, #due <= 500 and #rest / 2 or nil)
  end
  local _, first = scores(rest)
  return first
end

-- Files one slice of a large hash in level two, and returns the next cursor.
local function refile(cursor)
  local page = call('HSCAN', key, cursor, 'COUNT', 64)
  local scored, first = scores(page[2])
  spend(page[2])
  if first then
    budget = budget - #scored
    fileFields(scored, first)
  end
  return page[1]
end

-- Asks the sweeper to rebuild level two. The request is a member of level two
-- itself, and carries the cursor, so that any proxy can go on with it.
local function requestRefile(cursor)
  fileFields({1, PRIVATE .. cursor}, 1)
end

-- Visits up to limit members of level two that look due. Returns how many there were.
local function sweepLarge(limit)
  local fields = call('ZRANGEBYSCORE', deadlinesKey, '-inf', clock(), 'LIMIT', 0, limit)
  if #fields == 0 then
    return 0
  end
  local values, entries = call('HMGET', key, unpack(fields)), {}
  spend(values)
  -- Removing first lets the rest through when Redis is out of memory.
  call('ZREM', deadlinesKey, unpack(fields))
  for i, field in ipairs(fields) do
    if sub(field, 1, #PRIVATE) == PRIVATE then
      local cursor = refile(string.match(field, '#(%d+)$') or '0')
      if cursor ~= '0' then
        requestRefile(cursor)
      end
    elseif values[i] then
      entries[#entries + 1] = field
      entries[#entries + 1] = values[i]
    end
  end
  local due, rest = partition(entries, limit)
  each('ZADD', deadlinesKey, (scores(rest)))
  budget = budget - 2 * #fields - 2 * #due - 10
  if #due > 0 then
    retire(due)
  end
  return #fields
end
