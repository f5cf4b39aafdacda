-- needs: state integer string
-- EXGET for users' scripts. Result: [value, version], with the flags if asked; or nil.
function ops.exget(o)
  local version, value = loadString()
  return version and {value, exact(version), o.withflags and flagsOf()} or false
end
