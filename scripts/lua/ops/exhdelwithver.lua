-- needs: state integer format many
-- Arguments: field, version, repeated. Result: how many were deleted.
function ops.exhdelwithver(_, first, last)
  return removeAll(first, last, 2, function(at, entry)
    return args[at + 1] == '0' or integer(args[at + 1]) == (decode(entry) or damaged(args[at]))
  end)
end
