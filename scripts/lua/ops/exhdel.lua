-- deleteFields for one field, which takes none of its lists.
local function deleteField(key, field)
  local entry = fetch(key, HASH, field)
  if not entry then
    return 0
  end
  local _, deadline = decode(entry)
  -- A damaged entry has no deadline.
  local expired = isDue(deadline or 0)
  if expired then
    retire(key, {field})
    return 0
  end
  removeFields(key, {field}, call('HLEN', key.name) - 2)
  return 1
end

-- Arguments: fields. Result: how many were deleted. A damaged field can be deleted.
function ops.exhdel(_, key, first, last)
  if first == last then
    return deleteField(key, args[first])
  end
  return deleteFields(key, first, last, 1)
end

-- Arguments: field, version, repeated. Result: how many were deleted.
function ops.exhdelwithver(_, key, first, last)
  return deleteFields(key, first, last, 2)
end
