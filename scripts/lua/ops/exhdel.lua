-- needs: state many
-- Arguments: fields. Result: how many were deleted. A damaged field can be deleted.
function ops.exhdel(_, first, last)
  return removeAll(first, last, 1, function()
    return true
  end)
end
