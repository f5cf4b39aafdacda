-- Stand-ins for what the embedded store's Lua lacks. Redis runs only floatOf.

-- There, an error that redis.call raises loses its text.
local function callStandIn(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then
    fail(reply.err)
  end
  return reply
end

-- tonumber, which there reads an exponent only behind a decimal point. Arithmetic on a string has no such fault.
local function floatOf(text)
  return tonumber(text) or tonumber((string.gsub(text, '[eE]', '.0e')))
end

-- The struct library, for big-endian unsigned integers, doubles that hold whole numbers,
-- and strings that end with a NUL.
local WIDTHS = {B = 1, H = 2, I = 4, d = 8}

local function packStandIn(layout, ...)
  local numbers, text = {...}, ''
  for i = 2, #layout do
    local number = numbers[i - 1]
    for place = WIDTHS[string.sub(layout, i, i)] - 1, 0, -1 do
      text = text .. string.char(math.floor(number / 256 ^ place) % 256)
    end
  end
  return text
end

local function readUnsigned(text, from, to)
  local number = 0
  for i = from, to do
    number = number * 256 + string.byte(text, i)
  end
  return number
end

local function readDouble(text, from)
  local head = readUnsigned(text, from, from + 1)
  local fraction = head % 16 * 2 ^ 48 + readUnsigned(text, from + 2, from + 7)
  return head == 0 and 0 or (2 ^ 52 + fraction) * 2 ^ (math.floor(head / 16) - 1075)
end

local function unpackStandIn(layout, text, from)
  local values = {}
  from = from or 1
  for code in string.gmatch(layout, '%a') do
    local after = code == 's' and string.find(text, '\0', from, true) + 1 or from + WIDTHS[code]
    if code == 's' then
      values[#values + 1] = string.sub(text, from, after - 2)
    elseif code == 'd' then
      values[#values + 1] = readDouble(text, from)
    else
      values[#values + 1] = readUnsigned(text, from, after - 1)
    end
    from = after
  end
  values[#values + 1] = from
  return unpack(values)
end
