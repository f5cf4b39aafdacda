-- needs: state format index hash
-- Commands that name many fields.

-- Reads the fields at list[first], list[first + step] and so on, and gives
-- the expired ones to dispose. Returns a table from field to entry for the rest.
local function loadAll(list, first, last, step, dispose)
  local found, due = {}, {}
  fetch(HASH, MARKER)
  for from = first, marker and last or 0, 500 * step do
    local fields = {}
    for i = from, math.min(last, from + 499 * step), step do
      fields[#fields + 1] = list[i]
    end
    local entries = call('HMGET', key, unpack(fields))
    for i, field in ipairs(fields) do
      if entries[i] and found[field] == nil then
        local version, deadline = decode(entries[i])
        found[field] = not (version and isDue(deadline)) and entries[i]
        due[#due + 1] = not found[field] and field or nil
      end
    end
  end
  if #due > 0 then
    dispose(due)
  end
  return found
end

-- Rewrites every field named in args, all or none. change gets the field's
-- position and its version, deadline and NOACTIVE so far, and returns the new ones.
local function storeAll(first, last, step, change)
  local found = loadAll(args, first, last, step, retireBeforeWrite)
  local entries, added, scored, soonest, wide = {}, {}, {}, nil, false
  for i = first, last, step do
    local field = args[i]
    local was, wasDeadline, wasNoactive
    if found[field] then
      was, wasDeadline, wasNoactive = decode(found[field])
      if not was then
        damaged(field)
      end
    else
      added[#added + 1] = field
    end
    local version, deadline, noactive = change(i, was, wasDeadline or 0, wasNoactive)
    local entry = encode(version, deadline, noactive, args[i + 1])
    local score = (deadline ~= wasDeadline or wasNoactive) and scoreOf(deadline, noactive)
    if score then
      scored[#scored + 1] = score
      scored[#scored + 1] = field
      soonest = soonest and soonest < score and soonest or score
    end
    found[field], wide = entry, wide or #field + #entry > SMALL_BYTES
    entries[#entries + 1] = field
    entries[#entries + 1] = entry
  end
  commit(entries, added, scored, soonest, wide)
  return {ok = 'OK'}
end

-- Deletes the fields named in args for which doomed(position, entry) holds, and counts them.
local function removeAll(first, last, step, doomed)
  local found, fields = loadAll(args, first, last, step, retire), {}
  for i = first, last, step do
    if found[args[i]] and doomed(i, found[args[i]]) then
      fields[#fields + 1] = args[i]
      found[args[i]] = nil
    end
  end
  if #fields > 0 then
    remove(fields)
  end
  return #fields
end
