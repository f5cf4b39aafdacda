-- needs: state integer format
-- The arithmetic of the increment commands.

local OVERFLOW = 'ERR increment or decrement would overflow'

local function isInteger(text)
  return text == '0' or #text <= 20 and string.find(text, '^%-?[1-9]%d*$') ~= nil and add(integer(text), 0) ~= nil
end

-- Returns value + amount, both decimal strings, within the options' MIN and MAX;
-- or nil and the reason for refusing.
local function addInteger(o, value, amount)
  local sum = add(integer(value), integer(amount))
  if not sum or o.min and less(sum, integer(o.min)) or o.max and less(integer(o.max), sum) then
    return nil, OVERFLOW
  end
  return sum
end

local function storedInteger(text)
  return isInteger(text) and text or fail('ERR value is not an integer')
end

-- Lua has only doubles, so Redis does the long double sum, in a scratch field.
-- That borrows the name of an absent side key where it can, so that a refused
-- command does not disturb a WATCH. The modules read an empty string as 0.
-- Returns a string, or Redis's error.
local function longSum(a, b)
  local at, scratch = orderKey and rcall('EXISTS', orderKey) == 0 and orderKey or key, PRIVATE .. 'sum'
  call('HSET', at, scratch, a == '' and '0' or a)
  local sum = rcall('HINCRBYFLOAT', at, scratch, b == '' and '0' or b)
  call('HDEL', at, scratch)
  return sum
end

-- Returns the sign of sum - bound, to the 17 decimals that sum is kept with.
local function side(sum, bound)
  local sign, digits = string.match(bound, '^([+-]?)(.*)$')
  if string.find(digits, '^[iI]') then
    return sign == '-' and 1 or -1
  end
  local difference = longSum(sum, (sign == '-' and '' or '-') .. (digits == '' and '0' or digits))
  if type(difference) ~= 'string' then
    return sign == '-' and 1 or -1
  end
  return not string.find(difference, '[1-9]') and 0 or byte(difference) == 45 and -1 or 1
end

-- Returns value + amount as a string, or nil and the reason why a command that
-- gets that far is refused. It fails at once if value is no number.
local function addFloat(o, value, amount, notFloat)
  local sum = #value < 5120 and longSum(value, amount) or fail(notFloat)
  if type(sum) == 'table' then
    -- Redis refuses an infinite amount before it looks at the value.
    local zero = string.find(sum.err, 'Infinity', 1, true) and longSum(value, '0')
    if string.find(type(zero) == 'table' and zero.err or sum.err, 'not a', 1, true) then
      fail(notFloat)
    end
    return nil, string.find(sum.err, 'Infinity', 1, true) and OVERFLOW or sum.err
  elseif string.find(sum, '[nN]') or o.min and side(sum, o.min) < 0 or o.max and side(sum, o.max) > 0 then
    return nil, OVERFLOW
  end
  return sum
end

local function checkBounds(o, float, message)
  if o.min and o.max and (float and (tonumber(o.max) or 0) < (tonumber(o.min) or 0)
      or not float and less(integer(o.max), integer(o.min))) then
    fail(message)
  end
end
