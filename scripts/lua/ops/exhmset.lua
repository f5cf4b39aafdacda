-- needs: state options many
-- Arguments: field, value, repeated. Result: OK. Deadlines stay.
function ops.exhmset(o, first, last)
  return storeAll(first, last, 2, function(_, version, deadline, noactive)
    return nextVersion(o, version), deadline, noactive
  end)
end
