-- needs: state integer format reading
-- The reads of named fields, for users' scripts. Arguments: the fields.

function ops.exhget(_, first)
  return peek(args[first]) or false
end

function ops.exhgetwithver(_, first)
  local value, version = peek(args[first])
  return value and {value, exact(version)} or false
end

local function forEachField(read)
  return function(o, first, last)
    local replies = {}
    for at = first, last do
      replies[at - first + 1] = read(o, at)
    end
    return replies
  end
end

ops.exhmget, ops.exhmgetwithver = forEachField(ops.exhget), forEachField(ops.exhgetwithver)

function ops.exhexists(_, first)
  return peek(args[first]) and 1 or 0
end

function ops.exhstrlen(_, first)
  return #(peek(args[first]) or '')
end

function ops.exhver(_, first)
  local _, version = peek(args[first])
  return version and exact(version) or marker and -2 or -1
end

local function timeLeft(o, field, unit)
  local _, _, deadline = peek(field)
  if not deadline then
    return marker and o.module and -3 or -2
  end
  return deadline == 0 and -1 or math.floor((tonumber(deadline) - clock()) / unit + 0.5)
end

function ops.exhttl(o, first)
  return timeLeft(o, args[first], 1000)
end

function ops.exhpttl(o, first)
  return timeLeft(o, args[first], 1)
end
