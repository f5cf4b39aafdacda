-- Runs a list of operations, each atomic and each with its own result. internal/script/encode.go writes the call.
--
-- KEYS: level one and the registry, if the header says so; then users' keys, each with its side keys.
-- ARGV: the program; then the operations' arguments; then their options.
-- Result: the results of the operations that ran, then the trailer: [earliest,
--         expired, now, unannounced], or earliest alone if there is no more to tell.
--         In the mode SINGLE, a result that is no array comes by itself if the trailer would be 0.
--
-- The program is a header and then records. It is binary because reading
-- that costs Redis less than receiving more arguments.

-- The header has a byte each for the mode, whether to use the indexes, when to probe,
-- whether to check the ACL first, and whether to tell the time. Then come the
-- database, the nonce, the proxy's estimate of the time, and a byte for whether there
-- is an expiry stream. With one, KEYS and ARGV end as lib/events.lua describes.
local HEADER_SIZE = 38

-- SINGLE is a batch of one operation that is not a native command and needs no time told.
local BATCH, DRY_RUN, SINGLE = 0, 2, 3

-- If the first operation is certain to add data, its success shows all that the probe would.
local PROBE_FIRST, PROBE_IF_FIRST_FAILS = 1, 2

local db = structUnpack('>I', ARGV[1], 6)
local nonce = string.sub(ARGV[1], 10, 29)
local estimatedNow = structUnpack('>d', ARGV[1], 30)
local eventText = string.byte(ARGV[1], HEADER_SIZE) == 1 and ARGV[#ARGV]
local registryKey = dueKey and KEYS[2]

-- A record stands for a run of operations that differ only in their keys and arguments. It has a byte each for:
--   the operation's number, and how many there are
--   how far each one's key is from the key before in KEYS, and how many arguments each has
--   its options: none, those of the detail that follows, or those of the detail before
--   whether it may run at maxmemory
--   whether it is a native command: 1 with its key in the arguments, 2 with that only in KEYS
local RECORD_SIZE, FREES, NATIVE = 7, 5, 6
local NO_DETAIL, NEW_DETAIL = 0, 1

-- A detail holds the key step and the number of arguments at full size; where the options
-- are in ARGV (0 for none); and o.time.
local DETAIL, DETAIL_SIZE = '>IIId', 20

-- A batch stops once its results are this large.
local MOST_GATHERED = 2 ^ 20

-- Returns the options at that index of ARGV, where each name and each value ends with a NUL.
local function optionsAt(index)
  if index == 0 then
    return {time = 0}
  end
  local o, text, at = {time = 0, absolute = nil, module = nil}, args[index], 1
  while at < #text do
    local name, value, after = structUnpack('ss', text, at)
    o[name] = value
    at = after
  end
  return o
end

-- Returns message if it says that Redis takes no write that adds data.
local function asRefusal(message)
  for _, start in ipairs({'OOM command ', 'READONLY You ', 'MISCONF ', 'NOREPLICAS '}) do
    if string.find(message, start) then
      return message
    end
  end
end

-- Returns Redis's refusal if it takes no write that adds data. This comes first,
-- since one operation's deletion would let the writes behind it past maxmemory.
local function probeWrites()
  local reply = dueKey and redis.pcall('ZADD', dueKey, 'XX', '0', registryKey)
  if reply == 0 or not KEYS[1] then
    return nil
  end
  -- Redis checks its state before it finds that a value is missing, so this writes nothing either.
  return asRefusal(redis.pcall('HSET', KEYS[1], '', '', '').err)
end

-- Whether the caller's ACL allows every native command. Before Redis 7 there is no asking.
local function allowsNativeCommands()
  local program, allows = args[1], redis.acl_check_cmd
  local at, keyIndex, last = HEADER_SIZE + 1, 0, 1
  while allows and at < #program do
    local _, count, keyStep, width, detail, _, native = string.byte(program, at, at + NATIVE)
    at = at + RECORD_SIZE
    if detail == NEW_DETAIL then
      keyStep, width = structUnpack(DETAIL, program, at)
      at = at + DETAIL_SIZE
    end
    for _ = 1, count do
      local first = last + 1
      keyIndex = keyIndex + keyStep
      last = last + width
      if native == 1 and not allows(unpack(args, first, last))
          or native == 2 and not allows(args[first], KEYS[keyIndex], unpack(args, first + 1, last)) then
        return false
      end
    end
  end
  return true
end

local function errorText(failure)
  return type(failure) == 'table' and failure.err or failure
end

-- Returns an operation that fails with message.
local function refuse(message)
  return function()
    fail(message)
  end
end

-- Whether the proxy has to send the operation that got this error some other way.
local function mustStop(recordAt, message)
  local native = string.byte(args[1], recordAt + NATIVE) ~= 0
  return string.find(message, 'non local key')
    or native and (string.find(message, 'The user executing the script') or string.find(message, 'ACL failure'))
end

-- Runs the operations that have no result yet. An error ends it, and cursor then tells where to go on:
--   at           the current record
--   before       how many results came before that record
--   lastOptions  those of the latest detail
--   last         the last argument that has been used
local function runRest(cursor, key, results, refusal, mostGathered)
  local program, keys, byte, withSides = args[1], KEYS, string.byte, dueKey
  local at, lastOptions, last = cursor.at, cursor.lastOptions, cursor.last
  local keyIndex, done = key.at, #results
  local ran, size, noOptions, optionsByIndex = done - cursor.before, #program, {time = 0}, {[0] = false}
  while at < size do
    local number, count, keyStep, width, detail, frees = byte(program, at, at + FREES)
    cursor.at = at
    cursor.before = done - ran
    at = at + RECORD_SIZE
    if detail == NEW_DETAIL then
      local optionsIndex, time
      keyStep, width, optionsIndex, time = structUnpack(DETAIL, program, at)
      at = at + DETAIL_SIZE
      lastOptions = optionsByIndex[optionsIndex]
      if not lastOptions then
        lastOptions = optionsAt(optionsIndex)
        optionsByIndex[optionsIndex] = lastOptions
      end
      lastOptions.time = time
      cursor.lastOptions = lastOptions
    end
    local o = detail == NO_DETAIL and noOptions or lastOptions
    local op = refusal and frees == 0 and refuse(refusal) or ops[number]
    for _ = ran + 1, count do
      if keyStep ~= 0 then
        keyIndex = keyIndex + keyStep
        key.name = keys[keyIndex]
        key.at = keyIndex
        if withSides then
          key.deadlines = keys[keyIndex + 1]
          key.order = keys[keyIndex + 2]
        end
      end
      local first = last + 1
      last = last + width
      cursor.last = last
      done = done + 1
      results[done] = op(o, key, first, last)
      if gatheredBytes > mostGathered then
        return
      end
    end
    ran = 0
  end
end

-- Returns the results, of which there are none if a transaction turns out to be refused.
local function runAll(mode, probe, refusal)
  local cursor = {at = HEADER_SIZE + 1, before = 0, lastOptions = false, last = 1}
  local key = {name = false, at = 0, deadlines = nil, order = nil, marker = false, read = false}
  -- Growing a table is slow.
  local results = {nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil}
  local mostGathered = mode == BATCH and MOST_GATHERED or 2 ^ 53
  local finished, failure = pcall(runRest, cursor, key, results, refusal, mostGathered)
  while not finished do
    local message = errorText(failure)
    if probe == PROBE_IF_FIRST_FAILS and #results == 0 then
      refusal = asRefusal(message) or probeWrites()
    end
    if mode ~= BATCH and refusal or mode == BATCH and mustStop(cursor.at, message) then
      break
    end
    key.read = false
    results[#results + 1] = {err = message}
    finished, failure = pcall(runRest, cursor, key, results, refusal, mostGathered)
  end
  return (finished or mode == BATCH) and results or {}
end

local function trailer(withTime)
  if withTime and not now then
    pcall(clock) -- A caller who may not run TIME gets 0.
  end
  return (withTime or expiredCount > 0) and {earliest, expiredCount, now or 0, unannounced} or earliest
end

local function runProgram()
  local mode, _, probe, withCheck, withTime = string.byte(args[1], 1, 5)
  local refusal = probe == PROBE_FIRST and probeWrites()
  if mode ~= BATCH and refusal then
    return {0}
  elseif withCheck == 1 then
    local known, allowed = pcall(allowsNativeCommands)
    if not known or not allowed then
      return {0}
    end
  end
  if mode == DRY_RUN then
    return {1, 0}
  end
  local results = runAll(mode, probe, refusal)
  local last = trailer(withTime == 1)
  results[#results + 1] = last
  return results
end

-- runProgram for the mode SINGLE, which is how a client that waits for each reply writes.
-- Without the loop's state and the array of results, such a call takes Redis less time.
local function runSingle()
  local number, _, keyIndex, width, detail = string.byte(args[1], HEADER_SIZE + 1, HEADER_SIZE + FREES)
  local optionsIndex, time = 0, 0
  if detail == NEW_DETAIL then
    keyIndex, width, optionsIndex, time = structUnpack(DETAIL, args[1], HEADER_SIZE + RECORD_SIZE + 1)
  end
  local o = optionsAt(optionsIndex)
  o.time = time
  local key = {name = KEYS[keyIndex], at = keyIndex, marker = false, read = false,
    deadlines = dueKey and KEYS[keyIndex + 1], order = dueKey and KEYS[keyIndex + 2]}
  local ok, result = pcall(ops[number], o, key, 2, 1 + width)
  if not ok then
    local message = errorText(result)
    return mustStop(HEADER_SIZE + 1, message) and {trailer()} or {{err = message}, trailer()}
  elseif expiredCount > 0 then
    return {result, trailer()}
  end
  local isArray = type(result) == 'table' and not result.ok
  return (isArray or earliest ~= 0) and {result, earliest} or result
end

-- The work is in a function because, after an error, the embedded store's Lua
-- parts a chunk's own locals from the upvalues that the operations see.
local function runCall()
  local mode, withIndexes = string.byte(args[1], 1, 2)
  if withIndexes == 1 then
    dueKey = KEYS[1]
  end
  if mode == SINGLE then
    return runSingle()
  end
  return runProgram()
end

args = ARGV
if #KEYS + #args == FOLDED_LENGTH then
  unfoldArguments()
end
if rawget(_G, 'struct') then
  call, structPack, structUnpack = redis.call, struct.pack, struct.unpack
else
  call, structPack, structUnpack = callStandIn, packStandIn, unpackStandIn
end
return runCall()
