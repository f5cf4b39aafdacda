-- needs: state integer string counter
-- Arguments: version, which is checked only if the key exists. Result: 1, or 0 if it is missing.
function ops.exsetver(_, first)
  local was, value, old = loadString()
  if not was then
    return 0
  elseif not isInteger(args[first]) or not less(0, integer(args[first])) then
    fail('ERR syntax error')
  end
  storeString({keepttl = true}, integer(args[first]), value, old)
  return 1
end
