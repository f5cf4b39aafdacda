-- Arguments: version, which is checked only if the key exists. Result: 1, or 0 if it is missing.
function ops.exsetver(_, key, first)
  local was, old, start = loadString(key)
  if not was then
    return 0
  elseif not isInteger(args[first]) or args[first] + 0 <= 0 then -- Rounding keeps the sign.
    fail('ERR syntax error')
  end
  storeString(key, {keepttl = true}, integer(args[first]), string.sub(old, start), old)
  return 1
end
