-- The arithmetic of the increment commands. addInteger and addFloat return the
-- sum as stored and as replied, or nil and the reason why a command that gets
-- that far is refused. They fail at once if the value is no number.

local OVERFLOW = 'ERR increment or decrement would overflow'

local function addAnyInteger(o, value, amount)
  if not isInteger(value) then
    fail('ERR value is not an integer')
  end
  local sum = add(integer(value), integer(amount))
  if not sum or o.min and less(sum, integer(o.min)) or o.max and less(integer(o.max), sum) then
    return nil, OVERFLOW
  end
  return decimal(sum), exact(sum)
end

-- Adds amount to the number that begins at start in text. Returns nil unless both are
-- integers of up to nine characters, whose sum fits %d on a 32-bit server too.
local function addSmall(text, start, amount)
  local value = #text - start < 9 and #amount <= 9
    and (text:match('^%-?[1-9]%d*$', start) or text:match('^0$', start))
  return value and value + amount or nil
end

-- value and amount are decimal strings. The sum must be within the options' MIN and MAX.
local function addInteger(o, value, amount)
  local sum = addSmall(value, 1, amount)
  if not sum then
    return addAnyInteger(o, value, amount)
  elseif o.min and sum < o.min + 0 or o.max and sum > o.max + 0 then
    -- Rounding a far bound cannot change how it compares with so small a sum.
    return nil, OVERFLOW
  end
  return string.format('%d', sum), sum
end

-- Lua has only doubles, so Redis does the long double sum, in a scratch field.
-- That borrows the name of an absent side key where it can, so that a refused
-- command does not disturb a WATCH. The modules read an empty string as 0.
-- Returns a string, or Redis's error.
local function longSum(key, a, b)
  local name = key.order and redis.pcall('EXISTS', key.order) == 0 and key.order or key.name
  local scratch = PRIVATE .. 'sum'
  call('HSET', name, scratch, a == '' and '0' or a)
  local sum = redis.pcall('HINCRBYFLOAT', name, scratch, b == '' and '0' or b)
  call('HDEL', name, scratch)
  return sum
end

-- Returns the sign of sum - bound, to the 17 decimals that sum is kept with.
local function compareFloat(key, sum, bound)
  local sign, digits = string.match(bound, '^([+-]?)(.*)$')
  local difference = not string.find(digits, '^[iI]')
    and longSum(key, sum, (sign == '-' and '' or '-') .. (digits == '' and '0' or digits))
  if type(difference) ~= 'string' then
    return sign == '-' and 1 or -1
  end
  return not string.find(difference, '[1-9]') and 0 or string.find(difference, '^%-') and -1 or 1
end

local function addFloat(o, key, value, amount, notFloat)
  local sum = #value < 5120 and longSum(key, value, amount) or fail(notFloat)
  if type(sum) == 'table' then
    -- Redis refuses an infinite amount before it looks at the value.
    local infinite = string.find(sum.err, 'Infinity')
    local zero = infinite and longSum(key, value, '0')
    if string.find(type(zero) == 'table' and zero.err or sum.err, 'not a') then
      fail(notFloat)
    end
    return nil, infinite and OVERFLOW or sum.err
  elseif string.find(sum, '[nN]') or o.min and compareFloat(key, sum, o.min) < 0
      or o.max and compareFloat(key, sum, o.max) > 0 then
    return nil, OVERFLOW
  end
  return sum, sum
end

local function floatBoundsCross(o)
  return o.min and o.max and (floatOf(o.max) or 0) < (floatOf(o.min) or 0)
end
