-- Adds one replica's batch to the shared counts.
-- Returns when the counts were begun, the total, and each object's reads, writes and version.
local totals, objects, ranks, reports, last_batch = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local batch, number = cjson.decode(ARGV[1]), tonumber(ARGV[2])
local most_objects, most_reports, half_life = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])

local function whole(n)
  return string.format('%.0f', n)
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local stored = redis.call('HMGET', totals, 'born', 'week', 'reads', 'forgotten')
local born, last_week = tonumber(stored[1]) or now, tonumber(stored[2]) or 0
local week = math.max(last_week, math.floor((now - born) / half_life))

-- Counts are halved when they are next touched, so that no call has to walk them all.
local function aged(count, since)
  return math.floor(count / 2 ^ math.min(math.max(week - since, 0), 64))
end
local total, forgotten = aged(tonumber(stored[3]) or 0, last_week), tonumber(stored[4]) or 0

local function load(key)
  local text = redis.call('HGET', objects, key) or ''
  local reads, writes, version, since, noticed, mark =
    string.match(text, '^(%d+) (%d+) (%d+) (%d+) ([01]) (.*)$')
  if reads then
    return {
      reads = aged(tonumber(reads), tonumber(since)), writes = aged(tonumber(writes), tonumber(since)),
      version = tonumber(version), noticed = noticed, mark = mark,
    }
  end
end

-- How many of a replica's unsent writes are new, given what other replicas have sent.
local function writes_in(object, record)
  local unsent = object.unsent
  local same = object.mark ~= '' and object.mark == record.mark
  local writes = 0
  if unsent.made > 0 then
    -- Another replica may have noticed the last of them before this one told of it.
    writes = (same and record.noticed == '1') and unsent.made - 1 or unsent.made + unsent.noticed
    record.noticed, record.mark = '0', object.mark
  elseif unsent.noticed + unsent.sighted > 0 and not same then
    writes = record.new and unsent.noticed or record.mark == '' and 0 or math.max(unsent.noticed, 1)
    record.noticed, record.mark = writes > 0 and '1' or '0', object.mark
  end
  return writes
end

-- A batch comes again when its answer was lost.
local fresh = (tonumber(redis.call('GET', last_batch)) or 0) < number
-- Deleting comes first: a Redis that is out of memory lets a script go on once it has written.
redis.call('DEL', last_batch)
redis.call('SET', last_batch, whole(number), 'PX', whole(half_life))

local hits = {}
for _, report in ipairs(batch.reports) do
  if redis.call('ZADD', reports, 'NX', whole(now), report[1]) == 1 then
    for _, hit in ipairs(report[2]) do
      hits[hit[1]] = (hits[hit[1]] or 0) + hit[2]
    end
  end
end
if #batch.reports > 0 then
  redis.call('ZREMRANGEBYRANK', reports, 0, -most_reports - 1)
end

local answer = {}
for _, object in ipairs(batch.objects) do
  local record = load(object.key)
  if not record then
    record = {
      reads = object.reads, writes = object.writes, version = forgotten + 1,
      noticed = '0', mark = '', new = true,
    }
    total = total + object.reads
  end
  record.version = math.max(record.version, object.version)
  local reads = (hits[object.key] or 0) + (fresh and object.unsent.reads or 0)
  local writes = fresh and writes_in(object, record) or 0
  if record.new and record.mark == '' then
    record.mark = object.mark
  end
  total, record.reads = total + reads, record.reads + reads
  record.writes, record.version = record.writes + writes, record.version + writes
  redis.call('HSET', objects, object.key, string.format('%.0f %.0f %.0f %.0f %s %s',
    record.reads, record.writes, record.version, week, record.noticed, record.mark))
  -- Adding the week to the logarithm keeps ranks comparable across halvings.
  redis.call('ZADD', ranks, week + math.log(record.reads + record.writes + 1) / math.log(2), object.key)
  table.insert(answer, { record.reads, record.writes, record.version })
end

local excess = redis.call('ZCARD', ranks) - most_objects
if excess > 0 then
  for _, key in ipairs(redis.call('ZRANGE', ranks, 0, excess - 1)) do
    local record = load(key)
    forgotten = math.max(forgotten, record and record.version or 0)
    redis.call('HDEL', objects, key)
  end
  redis.call('ZREMRANGEBYRANK', ranks, 0, excess - 1)
end

redis.call('HSET', totals,
  'born', whole(born), 'week', whole(week), 'reads', whole(total), 'forgotten', whole(forgotten))
return { born, total, answer }
