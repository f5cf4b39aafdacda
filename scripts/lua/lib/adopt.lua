-- needs: state format index sweep
-- Bringing the bookkeeping in line with a key that something else has replaced.

-- Returns the marker of a TairHash in a known format; false for anything else.
local function hashMarker()
  local value = rcall('HGET', key, MARKER)
  return type(value) == 'string' and sub(value, 1, 2) == HASH and value
end

-- Files the key afresh: a small hash at once, a large one through the sweeper.
local function adopt()
  marker = hashMarker()
  if marker == HASH then
    local _, first = scores(call('HGETALL', key))
    if first then
      fileKey(first)
    end
  elseif marker then
    requestRefile('0')
  end
end

-- Points the state at the operation's key number n, counting from 0.
local function turnTo(n)
  local at = keyAt + n * (dueKey and 3 or 1)
  key = KEYS[at]
  if dueKey then
    deadlinesKey, orderKey = KEYS[at + 1], KEYS[at + 2]
  end
end
