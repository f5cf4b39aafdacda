-- needs: state format index adopt
-- Building a key under its staging name, in steps, and then putting it in place.
--
-- A call holds one operation, and the staging key is the last of KEYS. o.copy
-- names the copy and o.step counts its steps from 0. Between steps the staging
-- key's marker records both, so a copy that expired, was evicted, lost a step
-- in a failover or was taken over by another run is never finished.
--
-- Every result is [outcome, fields, deadlines dropped, cursor, fields and deadlines].

local stagingKey = KEYS[#KEYS]

-- How long an abandoned copy stays, in milliseconds.
local STAGING_TTL = 300000

-- Whether an entry so far is too long for a small hash, and whether one has a deadline.
local anyWide, anyTimed = false, false

local function progress(copy, step)
  return '-' .. copy .. '.' .. step .. ' '
end

local function discard()
  rcall('UNLINK', stagingKey)
  if rcall('EXISTS', stagingKey) == 0 then
    rcall('SREM', registryKey, stagingKey)
  end
end

-- Makes an operation of body, which returns 'more' to keep the copy for another step.
local function stepOf(body)
  return function(o, first, last)
    if o.step ~= '0' then
      local expected, found = progress(o.copy, o.step), call('HGET', stagingKey, MARKER) or ''
      if sub(found, 1, #expected) ~= expected then
        fail('ERR the unfinished copy was evicted, lost in a failover, or taken over by another run')
      end
      anyWide, anyTimed = sub(found, -2, -2) == 'w', sub(found, -1) == 't'
    end
    local ok, result = pcall(function()
      if o.step == '0' then
        -- Adding comes first, so that maxmemory can refuse it.
        call('SADD', registryKey, stagingKey)
        call('UNLINK', stagingKey)
        call('HSET', stagingKey, MARKER, '-')
      end
      local reply = body(o, first, last)
      if reply[1] == 'more' then
        call('HSET', stagingKey, MARKER,
          progress(o.copy, o.step + 1) .. (anyWide and 'w' or '-') .. (anyTimed and 't' or '-'))
        call('PEXPIRE', stagingKey, STAGING_TTL)
      end
      return reply
    end)
    if not ok or result[1] ~= 'more' then
      discard()
    end
    return ok and result or fail(result)
  end
end

-- Adds a list of fields and entries to the copy.
local function stage(entries)
  for i = 1, #entries, 2 do
    anyWide = anyWide or #entries[i] + #entries[i + 1] > SMALL_BYTES
    anyTimed = anyTimed or select(2, decode(entries[i + 1])) ~= 0
  end
  each('HSET', stagingKey, entries)
end

-- Replaces the key with the copy. kind is its marker, or nil for a native hash;
-- deadline is the key's own, or '0'. Returns the number of fields, or nil if
-- the copy is empty or its deadline has passed.
local function place(kind, deadline)
  local fields = call('HLEN', stagingKey) - 1
  if not kind then
    call('HDEL', stagingKey, MARKER)
  elseif kind == HASH and (anyWide or fields > SMALL_FIELDS) then
    call('HSET', stagingKey, MARKER, HASH .. nonce)
  else
    call('HSET', stagingKey, MARKER, kind)
  end
  if deadline == '0' then
    call('PERSIST', stagingKey)
  else
    call('PEXPIREAT', stagingKey, deadline)
  end
  if fields == 0 or call('EXISTS', stagingKey) == 0 then
    return nil
  end
  -- RENAME would free the old key in Redis's own thread, so UNLINK goes first,
  -- but only after a rename that changes nothing has shown that the ACL allows one.
  call('RENAME', stagingKey, stagingKey)
  call('UNLINK', key)
  call('RENAME', stagingKey, key)
  forget(true)
  if anyTimed then
    -- The key is in place. If filing it is refused, the repair scan will do that.
    pcall(adopt)
  end
  return fields
end

-- Drops the copy, unless it has become another run's. No arguments.
function ops.migratediscard(o)
  local mine = '-' .. o.copy .. '.'
  if sub(call('HGET', stagingKey, MARKER) or mine, 1, #mine) == mine then
    discard()
  end
  return {'gone'}
end
