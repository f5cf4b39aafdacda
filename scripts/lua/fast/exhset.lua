-- needs: state
-- A short cut for the commonest write: EXHSET over a live field, with no option
-- but an expiry that is no earlier than before. That touches no index, so the
-- helpers need not even be defined. It repeats the short header of
-- lib/format.lua; any other case goes to ops/exhset.lua, which define() holds.

-- Gives the options the deadline and the header's first 7 bytes, or false for those.
local function prepare(o)
  local amount, d = o.px or o.ex or o.pxat or o.exat, 0
  if amount then
    d = amount * ((o.ex or o.exat) and 1000 or 1) + ((o.px or o.ex) and clock() or 0)
  end
  o.due, o.head = d, not (o.nx or o.xx or o.keepttl or o.ver or o.abs or o.gt or o.noactive)
    and (not amount or d > clock() and d < 2 ^ 48)
    and char(248, (d - d % 2 ^ 40) / 2 ^ 40, (d - d % 2 ^ 32) / 2 ^ 32 % 256, (d - d % 2 ^ 24) / 2 ^ 24 % 256,
      (d - d % 65536) / 65536 % 256, (d - d % 256) / 256 % 256, d % 256)
  return d
end

local general

local function overwrite(o, first)
  local due, field, value = o.due or prepare(o), args[first], args[first + 1]
  local reply = o.head and rcall('HMGET', key, '\255tairproxy', field)
  local found = reply and reply[2] and reply[1]
  if found == 'H1' and #field + #value <= 1013 or found and #found > 2 and sub(found, 1, 2) == 'H1' then
    local tag, a, b, c, d, e, f, w, x, y, z = byte(reply[2], 1, 11)
    if z == 255 then
      y, z = y + 1, -1
    end
    if tag == 248 and z and y < 256 then
      local was = ((((a * 256 + b) * 256 + c) * 256 + d) * 256 + e) * 256 + f
      if was == 0 and due == 0 or was ~= 0 and was > (time or clock()) and (due == 0 or due >= was) then
        reply = rcall('HSET', key, field, o.head .. char(w, x, y, z + 1) .. value)
        return reply == 0 and 0 or fail(reply.err)
      end
    end
  end
  if not general then
    define()
    general, ops.exhset = ops.exhset, overwrite
  end
  prefetched = reply
  return general(o, first)
end

ops.exhset = overwrite
