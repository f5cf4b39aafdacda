-- needs: state
-- Runs a batch of operations, each atomic and each with its own result.
--
-- KEYS: level one and the registry, then each user key with its two side keys.
--       In a bare call, the user keys alone.
-- ARGV: the database, the nonce, the mode ("", "bare" or "mixed"); then for each
--       operation "name keys arguments option=value ..." and its arguments.
-- Result: the operations' results, then [earliest, expired, unannounced].

args, db, nonce = ARGV, ARGV[1], ARGV[2]
local keys, stride, full = KEYS, 1, nil
keyAt = 1
if args[3] ~= 'bare' then
  dueKey, registryKey, keyAt, stride = keys[1], keys[2], 3, 3
end
if args[3] == 'mixed' then
  -- One operation's deletion would let the writes behind it past maxmemory, so ask first.
  local probe = rcall('ZADD', dueKey, 'XX', 0, registryKey)
  full = type(probe) == 'table' and string.find(probe.err, 'OOM ') and probe.err
end

-- The loop is a function because, after an error, the embedded store's Lua
-- parts a chunk's own locals from the upvalues that the operations see.
local function run()
  local results, parsed, at, count, pcall = {}, {}, 4, 0, pcall
  while args[at] do
    local o = parsed[args[at]]
    if not o then
      local name, keyCount, argCount, rest = string.match(args[at], '^(%S+) (%d+) (%d+)(.*)')
      o = {op = ops[name], keys = tonumber(keyCount), count = tonumber(argCount)}
      for option, value in string.gmatch(rest, ' (%l+)=(%S*)') do
        o[option] = value
      end
      parsed[args[at]] = o
    end
    key = keys[keyAt]
    if dueKey then
      deadlinesKey, orderKey = keys[keyAt + 1], keys[keyAt + 2]
    end
    local ok, result = false, full
    if not full or o.frees then
      ok, result = pcall(o.op, o, at + 1, at + o.count)
    end
    count = count + 1
    if ok then
      results[count] = result
    else
      results[count] = {err = result}
    end
    at, keyAt = at + o.count + 1, keyAt + o.keys * stride
  end
  results[count + 1] = {earliest, expired, unannounced}
  return results
end
return run()
