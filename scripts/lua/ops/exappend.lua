-- needs: state integer options string
-- Arguments: text. Result: the version; nil if stopped by NX or XX. The TTL stays.

local function surround(o, before, after)
  local was, value, old = loadString()
  if stopped(o, was) then
    return false
  end
  local version = nextVersion(o, was)
  storeString({keepttl = true}, version, before .. (value or '') .. after, old)
  return exact(version)
end

function ops.exappend(o, first)
  return surround(o, '', args[first])
end

function ops.exprepend(o, first)
  return surround(o, args[first], '')
end
