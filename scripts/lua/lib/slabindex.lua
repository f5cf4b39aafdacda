-- The place of slabs in level two.
--
-- Slabs are scored far above any deadline, so a range of scores holds either
-- slabs or loose fields, and a release that knows no slabs never finds one due.
-- SLAB_WAKE stands for them among the deadlines. Such a release reads that
-- member as a request to rebuild, and so still frees every field.

-- A slab's score is its first deadline times this. A power of two loses no digit.
local SLAB_SCALE = 2 ^ 64

-- Its score is the first deadline of all slabs.
local SLAB_WAKE = '\255tairproxy#slabs'

-- A field that is due within this many milliseconds is not worth packing.
local LOOSE_SPAN = 1000

-- A note is a member that keeps a number in its score, above the slabs.
local NOTE_SCALE = 2 ^ 128

local function readNote(key, note)
  local score = floatOf(call('ZSCORE', key.deadlines, note) or '')
  if score and score >= NOTE_SCALE then
    return math.floor(math.min(score / NOTE_SCALE, 2 ^ 52)) - 1
  end
end

local function writeNote(key, note, number)
  call('ZADD', key.deadlines, (math.max(number, 0) + 1) * NOTE_SCALE, note)
end

-- Returns the first slab that begins between two times, and when it begins.
local function firstSlab(key, from, to)
  local found = call('ZRANGEBYSCORE', key.deadlines, from * SLAB_SCALE, to * SLAB_SCALE,
    'WITHSCORES', 'LIMIT', '0', '1')
  if found[1] then
    budget = budget - 5 - #found[1] / BYTES_PER_UNIT
    return found[1], math.floor(found[2] / SLAB_SCALE)
  end
end

-- Takes the first count fields out of a slab. Their names begin the list fields.
local function shortenSlab(key, slab, size, fields, count)
  call('ZREM', key.deadlines, slab)
  if count < size then
    local first = math.max(slabDeadline(slab, size, count + 1), 1)
    call('ZADD', key.deadlines, first * SLAB_SCALE, slabWithout(slab, size, fields, count))
    budget = budget - 5 - 2 * #slab / BYTES_PER_UNIT
  end
end

-- Brings SLAB_WAKE and SLAB_COUNT up to date, after the slabs have gained or lost so many names.
local function recordSlabChange(key, change)
  local _, first = firstSlab(key, 1, LAST_SLAB_DEADLINE)
  if first then
    call('ZADD', key.deadlines, first, SLAB_WAKE)
    writeNote(key, SLAB_COUNT, (readNote(key, SLAB_COUNT) or 0) + change)
  else
    call('ZREM', key.deadlines, SLAB_WAKE, SLAB_COUNT)
  end
end
