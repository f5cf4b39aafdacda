-- needs: state integer format options hash counter
-- Arguments: field, amount. Result: the new value.

-- sum gets the current value, and returns the new one as stored and as
-- replied, or nil and the reason for refusing.
local function incrementField(o, field, float, sum)
  checkBounds(o, float, 'ERR min value is bigger than max value')
  local deadline, noactive = deadlineOf(o), o.noactive
  local was, wasDeadline, wasNoactive, start, entry = load(field)
  local value, result = sum(was and sub(entry, start) or o.def or '0')
  local version = nextVersion(o, was)
  if o.keepttl and was then
    deadline, noactive = wasDeadline, noactive or wasNoactive
  end
  store(field, encode(version, deadline, noactive, value or fail(result)), deadline, noactive, wasDeadline, wasNoactive)
  return result
end

function ops.exhincrby(o, first)
  return incrementField(o, args[first], false, function(value)
    local sum, refusal = addInteger(o, storedInteger(value), args[first + 1])
    return sum and decimal(sum), refusal or exact(sum)
  end)
end

function ops.exhincrbyfloat(o, first)
  return incrementField(o, args[first], true, function(value)
    local sum, refusal = addFloat(o, value, args[first + 1], 'ERR value is not an float')
    return sum, refusal or sum
  end)
end
