-- needs: state integer format counter
-- Parses an extended command inside a user's script. The grammar is the
-- proxy's command table, which arrives as a Lua table; see translate/grammar.go.

local SYNTAX = 'ERR syntax error'

-- Each check returns the argument as the operation wants it, or nil.
local checks = {}

function checks.text(text)
  return text
end

function checks.field(text)
  return sub(text, 1, #MARKER) == MARKER and MARKER .. '+' .. sub(text, #MARKER + 1) or text
end

function checks.integer(text, param)
  if isInteger(text) then
    return (less(integer(text), integer(param.min)) or less(integer(param.max), integer(text))) and fail(SYNTAX) or text
  end
end

function checks.float(text)
  local n = not string.find(text, '[%s%z]') and #text < 5120 and tonumber(text)
  return (text == '' or n and n == n) and text or nil
end

function checks.word(text, param)
  return param.words[string.lower(text)] and string.lower(text)
end

function checks.cursor(text)
  return string.find(text, '^%d+$') and (#text < 20 or #text == 20 and tonumber(text) <= 2 ^ 64) and text or nil
end

local function check(text, param)
  return checks[param.kind](text, param) or fail(param.err or SYNTAX)
end

-- words is the command with its name first. Returns the form that it has, its options and its arguments.
local function parse(form, words)
  if form.variant and words[3] and checks.word(words[3], form.variant.params[1]) then
    form = form.variant
  end
  local given, params = #words - 2, form.params
  if given < form.least or given > form.most or form.repeats and given % #params ~= 0 then
    fail("ERR wrong number of arguments for '" .. string.lower(words[1]) .. "' command")
  end
  local o, list, groups = {}, {}, {}
  local at = 3 + (form.repeats and given or #params)
  for i = 3, at - 1 do
    local param = params[(i - 3) % #params + 1]
    if param.as then
      o[param.as] = check(words[i], param)
    else
      list[#list + 1] = check(words[i], param)
    end
  end
  local values = {}
  while words[at] do
    local name = string.lower(words[at])
    local option = form.options[name] or fail(SYNTAX)
    local taken = groups[option.group]
    if taken and (taken ~= name or option.once) or option.param and not words[at + 1] then
      fail(SYNTAX)
    end
    groups[option.group], o[name] = name, option.param and words[at + 1] or ''
    values[#values + 1] = option.param and not taken and name or nil
    at = at + (option.param and 2 or 1)
  end
  for _, name in ipairs(values) do
    o[name] = check(o[name], form.options[name].param)
  end
  return form, o, list
end
