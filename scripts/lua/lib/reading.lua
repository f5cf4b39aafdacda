-- needs: state format hash
-- Reads inside users' scripts. Outside them the proxy reads with native commands.

-- Retires an expired field if the script is allowed to write; otherwise it is only hidden.
local function pass(field)
  pcall(retire, {field})
end

-- Returns the value, version and deadline of an entry, or nothing if it has expired.
local function visible(field, entry)
  local version, deadline, _, start = decode(entry)
  if not version then
    damaged(field)
  elseif not isDue(deadline) then
    return sub(entry, start), version, deadline
  end
end

-- Returns what visible does for a field, and leaves marker set.
local function peek(field)
  local entry = fetch(HASH, field)
  if entry then
    local value, version, deadline = visible(field, entry)
    if value then
      return value, version, deadline
    end
    local was = marker
    pass(field)
    marker = was
  end
end
