-- needs: state integer options string counter
-- Arguments: amount. Result: the new value, perhaps with its version; nil if stopped by NX or XX.

local BAD_BOUNDS = 'ERR min or max is specified, but not valid'

function ops.exincrby(o, first)
  checkBounds(o, false, BAD_BOUNDS)
  local was, value, old = loadString()
  if stopped(o, was) then
    return false
  end
  local sum, refusal
  if o.def and not was then
    sum = integer(o.def)
  else
    sum, refusal = addInteger(o, storedInteger(value or '0'), args[first])
  end
  local version = nextVersion(o, was)
  if less(sum or fail(refusal), 0) and o.nonegative then
    sum = 0
  end
  storeString(o, version, decimal(sum), old)
  return o.withversion and {exact(sum), exact(version)} or exact(sum)
end

function ops.exincrbyfloat(o, first)
  checkBounds(o, true, BAD_BOUNDS)
  local was, value, old = loadString()
  if stopped(o, was) then
    return false
  end
  local sum, refusal = addFloat(o, value or '0', args[first], 'ERR value is not a float')
  storeString(o, nextVersion(o, was), sum or fail(refusal), old)
  return sum
end
