-- Appends notices to the log of purges, making it first if need be.
-- Each entry is three arguments: its scope or its bucket, its notice, and its `exact` field or ''.
-- With no entries, returns the floor, the last position, the wide purges and the path buckets.
local log, wide, floor, paths = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local most, most_wide, author, seen = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4]

local function before(a, b)
  local a_time, a_count = string.match(a, '^(%d+)-(%d+)$')
  local b_time, b_count = string.match(b, '^(%d+)-(%d+)$')
  if a_time == b_time then
    return tonumber(a_count) < tonumber(b_count)
  end
  return tonumber(a_time) < tonumber(b_time)
end

-- Trimming comes first: a Redis that is out of memory refuses XADD as a script's first write, but
-- lets a script go on once it has written.
local function append(notice, exact)
  redis.call('XTRIM', log, 'MAXLEN', '~', most)
  if exact and exact ~= '' then
    return redis.call('XADD', log, '*', author, notice, 'exact', exact)
  end
  return redis.call('XADD', log, '*', author, notice)
end

-- Nothing that was fetched before the floor is used.
local function raise_floor(position)
  redis.call('SET', floor, position)
  redis.call('DEL', wide, paths)
end

local function is(key, kind)
  return redis.call('TYPE', key).ok == kind
end

local whole = is(log, 'stream') and redis.call('XLEN', log) > 0
  and (is(wide, 'stream') or is(wide, 'none')) and (is(paths, 'hash') or is(paths, 'none'))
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

-- Release 0.1 does not read the buckets. One entry among the wide purges, which is moved to each new
-- purge of a path, makes such a proxy skip all that was in the tier by then when it starts.
local function mark_bucket(bucket, position)
  local previous = redis.call('HGET', paths, 'latest')
  if previous then
    redis.pcall('XDEL', wide, previous)
  end
  redis.call('XADD', wide, position, author, '"lost"', 'exact', 'null')
  redis.call('HSET', paths, bucket, position, 'latest', position)
end

for i = 5, #ARGV, 3 do
  local scope, notice = ARGV[i], ARGV[i + 1]
  local position = append(notice, ARGV[i + 2])
  if tonumber(scope) then
    mark_bucket(scope, position)
  elseif scope == 'all' then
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
  return {
    redis.call('GET', floor), last, redis.call('XRANGE', wide, '-', '+'), redis.call('HGETALL', paths),
  }
end
