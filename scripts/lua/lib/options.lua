-- needs: state integer
-- The options that hashes and strings share. Operations with the same options
-- share one table, which therefore must hold nothing about a key.

local STALE = 'ERR update version is stale'

-- Returns the deadline that the options ask for, 0 for none. One in the past
-- becomes 1, so that no reader's slightly older clock finds it still ahead.
local function deadlineOf(o)
  if not o.deadline then
    local amount, deadline = o.px or o.ex or o.pxat or o.exat, 0
    if amount == '0' then
      deadline = o.module and 1 or 0
    elseif amount then
      local ms = (o.ex or o.exat) and amount .. '000' or amount
      deadline = #ms < 20 and add(integer(ms), (o.px or o.ex) and clock() or 0)
        or fail('ERR invalid expire time: the deadline would overflow')
      if type(deadline) == 'number' and deadline <= clock() then
        deadline = 1
      end
    end
    o.deadline = deadline
  end
  return o.deadline
end

-- Checks VER and GT against the current version, nil if there is none, and returns the next.
local function nextVersion(o, version)
  if version and (o.ver and o.ver ~= '0' and integer(o.ver) ~= version
      or o.gt and not less(version, integer(o.gt))) then
    fail(STALE)
  end
  local given = o.abs or o.gt
  return given and integer(given) or add(version or 0, 1) or fail('ERR version would overflow')
end
