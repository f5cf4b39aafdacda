-- needs: state format hash sweep ops/exhset
-- EXHSET with WITHPE. It is an operation of its own to keep the hot script small.
function ops.exhsetwithpe(o, first)
  local result, field = ops.exhset(o, first), args[first]
  if result ~= -1 and marker == HASH then
    local others = {}
    local entries = call('HGETALL', key)
    for i = 1, #entries, 2 do
      if entries[i] ~= field then
        others[#others + 1] = entries[i]
        others[#others + 1] = entries[i + 1]
      end
    end
    local due = partition(others, 3, true)
    if #due > 0 then
      retire(due)
    end
  elseif result ~= -1 and deadlinesKey then
    -- The write stands whether or not the caller may sweep.
    pcall(sweepLarge, 3)
  end
  return result
end
