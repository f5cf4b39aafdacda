-- What an entry point sets up for the operations.
--
-- An operation is called as ops.name(o, key, first, last). o holds its options,
-- and its arguments are args[first..last]. key is the state of its key:
--
--   name       the user's key
--   at         where that stands in KEYS
--   deadlines  the name of level two; only lib/index.lua uses it
--   order      the name of the order index
--   marker     as last read or written, or false if the key is missing; fetch sets it
--   read       what the next fetch would get, if a short cut has read that already
--
-- It returns the reply: a number, a string, a table, false for nil, or {ok = 'OK'}. fail raises an error.
--
-- deadlines and order are nil in a call without indexes, and those then go stale.
-- The entry point reuses o and key, so an operation keeps neither.
--
-- ops.name_plain is a short cut. The proxy calls it in place of ops.name when there is
-- no option but a time to live. It overwrites a live value, and hands any other case
-- to ops.name. That saves 14% to 28% of Redis's work, which the benchmark's targets need.

local args

-- redis.call, struct.pack and struct.unpack, or their stand-ins.
local call, structPack, structUnpack

-- The name of level one; nil in a call without indexes.
local dueKey

-- Each entry point also defines registryKey, the name of the registry of side keys;
-- db, the database's number; nonce, a string that no other call is given;
-- estimatedNow, Redis's time as the proxy knows it, or 0; and eventText, for lib/events.lua.

-- For the proxy: the earliest deadline added to level one, the number of fields
-- that expired, and the key-field pairs that the caller may not announce, if any.
local earliest, expiredCount, unannounced = 0, 0, nil

local WRONGTYPE = 'WRONGTYPE Operation against a key holding the wrong kind of value'

local function fail(message)
  error(message, 0)
end

-- Returns the state of the key at KEYS[at], whose side keys follow it.
local function keyAt(at)
  return {name = KEYS[at], at = at, deadlines = dueKey and KEYS[at + 1], order = dueKey and KEYS[at + 2]}
end

-- Returns the state of the operation's next key.
local function keyAfter(key)
  return keyAt(key.at + (dueKey and 3 or 1))
end

-- Redis's time in Unix milliseconds, once clock has read it. It stands still during a call.
local now

-- Some services keep TIME from all scripts, and the proxy's estimate then stands in. An ACL's refusal has other words.
local function estimateOrFail(refusal)
  if not string.find(refusal, 'from.* script') or tonumber(estimatedNow) == 0 then
    fail(refusal)
  end
  return tonumber(estimatedNow)
end

local function clock()
  if not now then
    local time = redis.pcall('TIME')
    if time.err then
      now = estimateOrFail(time.err)
    else
      local micros = time[2] + 0
      now = time[1] * 1000 + (micros - micros % 1000) / 1000
    end
  end
  return now
end

-- Runs command on target with the items of list, a slice at a time, since unpack is limited.
-- run is call unless given.
local function callInSlices(command, target, list, run)
  for i = 1, #list, 500 do
    (run or call)(command, target, unpack(list, i, math.min(i + 499, #list)))
  end
end
