-- Redis's own hash writes, for the keys of --unified-hashes. The arguments are
-- those that follow the key, as the client sent them. The results are Redis 8.0's.

-- Whether the server's own command will do: the hash is native, and no field would pass for the marker.
local function staysNative(key, first, last)
  if isConverted(key) then
    return false
  end
  for at = first, last, 2 do
    if args[at] == MARKER then
      return false
    end
  end
  return true
end

-- Runs a native command on the arguments, a slice at a time. Returns the sum of its replies.
local function sumOverSlices(command, key, first, last)
  local total = 0
  for from = first, last, 500 do
    total = total + call(command, key.name, unpack(args, from, math.min(from + 499, last)))
  end
  return total
end

local function setEachField(key, draft, first, last, deadline)
  local created = 0
  for at = first, last, 2 do
    if not draftedField(draft, args[at]) then
      created = created + 1
    end
    draftField(draft, args[at], args[at + 1], deadline)
  end
  saveDraft(key, draft, true)
  return created
end

local function draftForWrite(key, first, last, step)
  return newDraft(loadEitherKind(key, first, last, step, true))
end

local function setFieldsOf(command, key, first, last)
  if (last - first) % 2 == 0 then
    fail("ERR wrong number of arguments for '" .. command .. "' command")
  elseif staysNative(key, first, last) then
    return sumOverSlices('HSET', key, first, last)
  end
  return setEachField(key, draftForWrite(key, first, last, 2), first, last, 0)
end

function ops.hset(_, key, first, last)
  return setFieldsOf('hset', key, first, last)
end

function ops.hmset(_, key, first, last)
  setFieldsOf('hmset', key, first, last)
  return OK
end

function ops.hsetnx(_, key, first, last)
  if staysNative(key, first, last) then
    return call('HSETNX', key.name, args[first], args[last])
  end
  local draft = draftForWrite(key, first, last, 2)
  return draft.before[args[first]] and 0 or setEachField(key, draft, first, last, 0)
end

function ops.hsetex(_, key, first, last)
  local condition, deadline, from = parseHSetEx(first, last)
  isConverted(key)
  local draft = draftForWrite(key, from, last, 2)
  for at = from, last, 2 do
    if condition == (draft.before[args[at]] and 'fnx' or 'fxx') then
      return 0
    end
  end
  setEachField(key, draft, from, last, deadline)
  return 1
end

-- The short cut for HSET of one field and, with o.time, for HSETEX of one with EX or PX.
-- Arguments: field, value. The field needs no escaping. Result: HSET's.
function ops.hsetone(o, key, first)
  local field, value, time = args[first], args[first + 1], o.time
  if time == 0 and call('HEXISTS', key.name, MARKER) == 0 then
    return call('HSET', key.name, field, value)
  end
  local reply = call('HMGET', key.name, MARKER, field)
  local deadline = time == 0 and 0 or (now or clock()) + time
  if not reply[1] then
    key.marker = false
    return setEachField(key, draftForWrite(key, first, first, 2), first, first, deadline)
  end
  local header = nextHeader(reply[2], deadline)
  if header and (reply[1] == HASH and #field + #value <= SMALL_PAYLOAD or isLargeMarker(reply[1])) then
    return call('HSET', key.name, field, header .. value)
  end
  key.read = reply
  return ops.exhset(o, key, first)
end

-- sumOf takes the field's value, and returns the new one as stored and as replied.
local function incrementKeepingDeadline(key, first, sumOf)
  local draft = draftForWrite(key, first, first, 1)
  local text, result = sumOf(draftedField(draft, args[first]) or '0')
  draftField(draft, args[first], text, nil)
  saveDraft(key, draft, true)
  return result
end

-- o.embedded says that the server is the embedded store, whose own increments wrap around and have other errors.
function ops.hincrby(o, key, first, last)
  local amount = args[last]
  if not isInteger(amount) then
    fail(NO_INTEGER)
  elseif staysNative(key, first, last) and not o.embedded then
    local total = call('HINCRBY', key.name, args[first], amount)
    return math.abs(total) < 2 ^ 53 and total or exact(call('HGET', key.name, args[first]))
  end
  return incrementKeepingDeadline(key, first, function(value)
    if not isInteger(value) then
      fail('ERR hash value is not an integer')
    end
    local text, result = addInteger({}, value, amount)
    return text or fail(result), result
  end)
end

local NO_FLOAT_VALUE = 'ERR hash value is not a float'

-- Returns a field's value if it is a float. Redis 5 would also take an empty one, or one that ends at a NUL.
local function checkedFloat(value)
  return value ~= '' and not string.find(value, '%z') and value or fail(NO_FLOAT_VALUE)
end

function ops.hincrbyfloat(o, key, first, last)
  local amount = args[last]
  if string.find(string.lower(amount), '^[+-]?inf$') or string.find(string.lower(amount), '^[+-]?infinity$') then
    fail('ERR value is NaN or Infinity')
  elseif amount == '' or not isFloat(amount) then
    fail('ERR value is not a valid float')
  elseif staysNative(key, first, last) and not o.embedded then
    checkedFloat(call('HGET', key.name, args[first]) or '0')
    return call('HINCRBYFLOAT', key.name, args[first], amount)
  end
  return incrementKeepingDeadline(key, first, function(value)
    local text, reason = addFloat({}, key, checkedFloat(value), amount, NO_FLOAT_VALUE)
    return text or fail(reason == OVERFLOW and 'ERR increment would produce NaN or Infinity' or reason), text
  end)
end

function ops.hdel(_, key, first, last)
  if not isConverted(key) then
    return sumOverSlices('HDEL', key, first, last)
  end
  escapeArguments(first, last, 1)
  return deleteFields(key, first, last, 1)
end

-- Calls change(draft, field, value, deadline) for each of the fields that exists, and saves
-- the draft. Returns the list of its results, with missing for each other field.
-- beforeWrite is false for a command that Redis allows at maxmemory.
local function changeEachField(key, first, last, beforeWrite, missing, change)
  local draft, replies = newDraft(loadEitherKind(key, first, last, 1, beforeWrite)), {}
  for at = first, last do
    local value, deadline = draftedField(draft, args[at])
    replies[at - first + 1] = value and change(draft, args[at], value, deadline + 0) or missing
  end
  saveDraft(key, draft, false)
  return gather(replies)
end

-- Whether a field's deadline, 0 for none, may be replaced with a new one.
local EXPIRE_CONDITIONS = {
  nx = function(old) return old == 0 end,
  xx = function(old) return old ~= 0 end,
  gt = function(old, new) return old ~= 0 and new > old end,
  lt = function(old, new) return old == 0 or new < old end,
}

local function expireOperation(command, expiry)
  return function(_, key, first, last)
    isConverted(key)
    local deadline = parseFieldDeadline(command, expiry, first, last)
    local allows = EXPIRE_CONDITIONS[keywordAt(first + 1, last)]
    local from = parseFieldList(first + (allows and 2 or 1), last, 'ERR Parameter `numFields` should be greater than 0')
    return changeEachField(key, from, last, true, -2, function(draft, field, value, old)
      if allows and not allows(old, deadline) then
        return 0
      end
      return draftField(draft, field, value, deadline) and 1 or 2
    end)
  end
end

ops.hexpire = expireOperation('hexpire', 'ex')
ops.hpexpire = expireOperation('hpexpire', 'px')
ops.hexpireat = expireOperation('hexpireat', 'exat')
ops.hpexpireat = expireOperation('hpexpireat', 'pxat')

-- The short cut for HEXPIRE or HPEXPIRE of one field, without a condition. The time to live is o.time.
-- Arguments: the field, which needs no escaping.
function ops.hexpireone(o, key, first)
  local stored = call('HMGET', key.name, MARKER, args[first])
  if stored[1] then
    key.read = stored
    return {ops.exhexpire(o, key, first) == 1 and 1 or -2}
  end
  key.marker = false
  return changeEachField(key, first, first, true, -2, function(draft, field, value)
    draftField(draft, field, value, clock() + o.time)
    return 1
  end)
end

function ops.hpersist(_, key, first, last)
  isConverted(key)
  return changeEachField(key, parseFieldList(first, last), last, false, -2, function(draft, field, value, old)
    if old == 0 then
      return -1
    end
    draftField(draft, field, value, 0)
    return 1
  end)
end

function ops.hgetex(_, key, first, last)
  isConverted(key)
  local word, deadline = keywordAt(first, last), nil
  if word == 'persist' then
    deadline, first = 0, first + 1
  elseif EXPIRY_UNITS[word] then
    deadline, first = parseFieldDeadline('hgetex', word, first + 1, last), first + 2
  end
  return changeEachField(key, parseFieldList(first, last), last, false, false, function(draft, field, value, old)
    if deadline and deadline ~= old then
      draftField(draft, field, value, deadline)
    end
    return value
  end)
end

function ops.hgetdel(_, key, first, last)
  isConverted(key)
  return changeEachField(key, parseFieldList(first, last), last, false, false, function(draft, field, value)
    draftEntry(draft, field, false)
    return value
  end)
end
