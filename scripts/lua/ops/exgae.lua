-- needs: state integer options string
-- No arguments. Result: [value, version, flags], or nil. Sets the TTL.
function ops.exgae(o)
  local version, value = loadString()
  if not version then
    return false
  end
  call('PEXPIREAT', key, decimal(deadlineOf(o)))
  return {value, exact(version), flagsOf()}
end
