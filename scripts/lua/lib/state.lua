-- What an entry point sets up for the operations. Everything here is an
-- upvalue, so that an operation allocates no context of its own.

local rcall, type, tonumber, unpack = redis.pcall, type, tonumber, unpack
local byte, char, sub = string.byte, string.char, string.sub

local ops = {}

-- Operations are called as op(options, first, last): their arguments are args[first..last].
local args

-- The user's key, its side keys, and where the three stand in KEYS. A side key
-- is nil when the call could not declare it; the index then goes stale.
local key, deadlinesKey, orderKey, keyAt

-- Level one and the registry of side keys. They too can be nil.
local dueKey, registryKey

-- The database's number, and a string that no other call is given.
local db, nonce

-- For the proxy: the earliest deadline filed in level one, the number of
-- fields that expired, and key-field pairs that the caller may not announce.
local earliest, expired, unannounced = 0, 0, {}

-- The reply that the next fetch would get, if a short cut has read it already.
local prefetched

local WRONGTYPE = 'WRONGTYPE Operation against a key holding the wrong kind of value'

local function fail(message)
  error(message, 0)
end

-- redis.call, but the error is the bare text on every server.
local function call(...)
  local reply = rcall(...)
  if type(reply) == 'table' and reply.err then
    fail(reply.err)
  end
  return reply
end

local time
local function clock()
  if not time then
    local reply = call('TIME')
    time = reply[1] * 1000 + (reply[2] - reply[2] % 1000) / 1000
  end
  return time
end
