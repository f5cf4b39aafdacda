-- needs: state format index page sweep
-- One slice of building the order index; writes keep up what is built so far.
-- Arguments: cursor. Result: the next cursor, or nil when there is no more to do.
function ops.order(_, first)
  local cursor = args[first]
  fetch(HASH, MARKER)
  if not marker or marker == HASH or not orderKey or cursor ~= 'again' and orderIsWhole() then
    return false
  end
  call('SADD', registryKey, orderKey)
  if cursor == 'again' or not call('ZSCORE', orderKey, PRIVATE .. marker) then
    call('UNLINK', orderKey)
    call('ZADD', orderKey, 0, PRIVATE .. marker)
    cursor = '0'
  end
  repeat
    local page, members = call('HSCAN', key, cursor, 'COUNT', 64), {}
    for i = 1, #page[2], 2 do
      if page[2][i] ~= MARKER then
        members[#members + 1] = 0
        members[#members + 1] = page[2][i]
      end
    end
    each('ZADD', orderKey, members)
    spend(page[2])
    cursor, budget = page[1], budget - 1.5 * #members
  until cursor == '0' or budget <= 0
  return cursor ~= '0' and cursor
end
