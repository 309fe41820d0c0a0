-- Appends notices to the log of purges, making it first if need be.
-- Returns the floor, the last position and the wide purges, if there were no notices.
local log, wide, floor = KEYS[1], KEYS[2], KEYS[3]
local most, most_wide, author, seen = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4]

local function before(a, b)
  local a_time, a_count = string.match(a, '^(%d+)-(%d+)$')
  local b_time, b_count = string.match(b, '^(%d+)-(%d+)$')
  if a_time == b_time then
    return tonumber(a_count) < tonumber(b_count)
  end
  return tonumber(a_time) < tonumber(b_time)
end

local function append(notice)
  return redis.call('XADD', log, 'MAXLEN', '~', most, '*', author, notice)
end

-- Nothing that was fetched before the floor is used.
local function raise_floor(position)
  redis.call('SET', floor, position)
  redis.call('DEL', wide)
end

local function is(key, kind)
  return redis.call('TYPE', key).ok == kind
end

local whole = is(log, 'stream') and redis.call('XLEN', log) > 0
  and (is(wide, 'stream') or is(wide, 'none'))
  and is(floor, 'string') and string.match(redis.call('GET', floor), '^%d+-%d+$')
if not whole then
  redis.call('DEL', log, wide, floor)
  raise_floor(append('"lost"'))
elseif seen ~= '' and #redis.call('XRANGE', log, seen, seen) == 0 then
  -- An entry that a proxy has seen is missing, and not for its age: Redis has gone back to a
  -- snapshot or a lagging replica, and what was purged since is back too.
  local oldest = redis.call('XRANGE', log, '-', '+', 'COUNT', 1)[1][1]
  if before(oldest, seen) and before(redis.call('GET', floor), seen) then
    raise_floor(append('"lost"'))
  end
end

for i = 5, #ARGV, 2 do
  local scope, notice = ARGV[i], ARGV[i + 1]
  local position = append(notice)
  if scope == 'all' then
    raise_floor(position)
  elseif scope == 'wide' then
    redis.call('XADD', wide, position, author, notice)
    if redis.call('XLEN', wide) > most_wide then
      redis.call('SET', floor, redis.call('XRANGE', wide, '-', '+', 'COUNT', 1)[1][1])
      redis.call('XTRIM', wide, 'MAXLEN', most_wide)
    end
  end
end

if #ARGV == 4 then
  local last = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1][1]
  return { redis.call('GET', floor), last, redis.call('XRANGE', wide, '-', '+') }
end
