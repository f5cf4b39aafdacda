-- needs: state format ops/migratestage
-- One step of importing a key. With o.more others follow, and with o.flags the
-- key is a TairString. Arguments: the key's deadline, then fields and entries.
-- Outcomes: 'more', 'done', 'exists' (never with o.replace) and 'gone'.
ops.migrateimport = stepOf(function(o, first, last)
  if not o.replace and call('EXISTS', key) == 1 then
    return {'exists'}
  end
  local entries = {}
  for i = first + 1, last do
    entries[i - first] = args[i]
  end
  stage(entries)
  if o.more then
    return {'more'}
  end
  local fields = place(o.flags and STRING .. o.flags or HASH, args[first])
  return {fields and 'done' or 'gone', fields}
end)
