-- The files of scripts/lua are fragments that Go concatenates. A fragment may use Redis's globals and
-- the top-level locals of the files on its "-- needs:" lines (in lib/ unless named), and no other name.
-- Run it from the repository's root: luacheck scripts/lua

local lfs = require('lfs')
local root = 'scripts/lua/'

std = 'lua51'
not_globals = {'io', 'os', 'print', 'require', 'dofile', 'loadfile', 'module', 'package', 'debug'}
read_globals = {'redis', 'KEYS', 'ARGV'}
max_line_length = 120

local fragments = {}
for _, dir in ipairs({'fast/', 'lib/', 'ops/', 'run/'}) do
  for entry in lfs.dir(root .. dir) do
    if entry:find('%.lua$') then
      local fragment = {needs = {}, locals = {}}
      for line in io.lines(root .. dir .. entry) do
        for need in (line:match('^%-%- needs:(.*)') or ''):gmatch('%S+') do
          table.insert(fragment.needs, root .. (need:find('/') and '' or 'lib/') .. need .. '.lua')
        end
        for name in (line:match('^local function ([%w_]+)') or line:match('^local ([%w_, ]+)') or ''):gmatch('[%w_]+') do
          table.insert(fragment.locals, name)
        end
        fragment.code = (fragment.code or '') .. line:gsub('%-%- .*', '') .. '\n'
      end
      fragments[root .. dir .. entry] = fragment
      files[root .. dir .. entry] = {globals = {}, ignore = {}}
    end
  end
end

-- A local that another fragment uses is not unused (211, 231, 241), unset (221) or overwritten (311).
for path, fragment in pairs(fragments) do
  for _, need in ipairs(fragment.needs) do
    for _, name in ipairs(assert(fragments[need], path .. ' needs the missing ' .. need).locals) do
      table.insert(files[path].globals, name)
      if fragment.code:find('%f[%w_]' .. name .. '%f[^%w_]') then
        table.insert(files[need].ignore, '[23][1-4]1/' .. name)
      end
    end
  end
end

-- The proxy generates these in front of the files that use them.
files[root .. 'fast/exhset.lua'].read_globals = {'define'}
files[root .. 'run/shim.lua'].read_globals = {'grammar'}
