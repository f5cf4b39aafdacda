-- needs: state integer format reading
-- The reads of a whole hash, for users' scripts. They delete nothing.

local function listing(withField, withValue, withVersion)
  return function()
    fetch(HASH, MARKER)
    local entries, reply = call('HGETALL', key), {}
    for i = 1, #entries, 2 do
      if entries[i] ~= MARKER then
        local value, version = visible(entries[i], entries[i + 1])
        if value then
          reply[#reply + 1] = withField and unescape(entries[i]) or nil
          reply[#reply + 1] = withValue and value or nil
          reply[#reply + 1] = withVersion and exact(version) or nil
        end
      end
    end
    return reply
  end
end

ops.exhkeys, ops.exhvals = listing(true), listing(false, true)
ops.exhgetall, ops.exhgetallwithver = listing(true, true), listing(true, true, true)

function ops.exhlen(o)
  if o.noexp then
    return #ops.exhkeys()
  end
  fetch(HASH, MARKER)
  return marker and call('HLEN', key) - 1 or 0
end
