-- needs: state format index parse adopt
-- Stands in front of a user's script and gives it a redis table that knows the
-- extended commands. The proxy defines grammar before this file.
--
-- KEYS: the user's; then, unless the call is bare, level one, the registry and
--       each user key's two side keys.
-- ARGV: the user's; then the database, the nonce and the number of the user's keys.
-- Result: what the script is to see as redis, KEYS and ARGV.

local own, declared = tonumber(ARGV[#ARGV]), {}
local userKeys, userArgs = {}, {}
db, nonce, dueKey, registryKey = ARGV[#ARGV - 2], ARGV[#ARGV - 1], KEYS[own + 1], KEYS[own + 2]
for i = 1, own do
  userKeys[i], declared[KEYS[i]] = KEYS[i], own + 2 * i + 1
end
for i = 1, #ARGV - 3 do
  userArgs[i] = ARGV[i]
end

local function turnToName(name)
  local at = declared[name] or -1
  key, deadlinesKey, orderKey = name, KEYS[at], KEYS[at + 1]
end

-- The script's own choice of protocol; the operations expect RESP2.
local protocol = 2

-- Turns a result into what redis.call gives for the module's reply.
local function plain(reply)
  if type(reply) ~= 'table' then
    if reply == false and protocol == 3 then
      return nil
    end
    return reply
  elseif reply.ok then
    return byte(reply.ok) == 58 and tonumber(sub(reply.ok, 2)) or reply
  end
  for i = 1, #reply do
    reply[i] = plain(reply[i])
  end
  return reply
end

local function extended(form, words)
  for i = 1, #words do
    if type(words[i]) == 'number' then
      words[i] = string.format('%.17g', words[i])
    elseif type(words[i]) ~= 'string' then
      fail('ERR Lua redis lib command arguments must be strings or integers')
    end
  end
  local o
  form, o, args = parse(form, words)
  if sub(words[2], 1, #grammar.prefix) == grammar.prefix then
    fail(grammar.reserved)
  end
  o.module = grammar.module
  turnToName(words[2])
  return ops[o.withpe and 'exhsetwithpe' or form.op](o, 1, #args)
end

-- Runs step under RESP2, and returns its result or an error table.
local function protected(step, ...)
  if protocol == 3 then
    redis.setresp(2)
  end
  local ok, reply = pcall(step, ...)
  if protocol == 3 then
    redis.setresp(3)
  end
  if ok then
    return plain(reply)
  end
  return {err = type(reply) == 'table' and reply.err or reply}
end

local function markerOf(name)
  return rcall('TYPE', name).ok == 'hash' and call('HGET', name, MARKER)
end

local function dispatch(native, ...)
  local name, target = ...
  name = type(name) == 'string' and string.lower(name)
  if grammar.commands[name] then
    return protected(extended, grammar.commands[name], {...})
  end
  if target and (name == 'type' or grammar.guarded[name]) then
    local found = protected(markerOf, target)
    if type(found) == 'string' then
      return name == 'type' and {ok = byte(found) == byte(STRING) and 'exstrtype' or 'tairhash-'} or {err = WRONGTYPE}
    end
  end
  local reply = native(...)
  if name == 'select' and not reply.err then
    db = tostring(target)
  elseif grammar.targets[name] and reply ~= 0 and not (type(reply) == 'table' and reply.err) then
    turnToName(tostring((select(grammar.targets[name], ...))))
    protected(adopt)
  end
  return reply
end

local shim = setmetatable({}, {__index = redis})

function shim.pcall(...)
  return dispatch(rcall, ...)
end

function shim.call(...)
  local reply = dispatch(redis.call, ...)
  if type(reply) == 'table' and reply.err then
    -- Redis 7 expects an error table, and earlier versions a string.
    error(redis.REDIS_VERSION_NUM and reply or reply.err, 0)
  end
  return reply
end

function shim.setresp(version)
  redis.setresp(version)
  protocol = version
end

return shim, userKeys, userArgs
