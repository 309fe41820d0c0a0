-- Stores one variant, unless the URL was purged after the fetch began. Returns whether it did.
local variants, claim = KEYS[1], KEYS[2]
local generation, variant, value = ARGV[1], ARGV[2], ARGV[3]
local keep, most = tonumber(ARGV[4]), tonumber(ARGV[5])

-- A generation that has run out is no reason to refuse: the purge behind it came before the fetch.
local current = redis.call('HGET', variants, 'generation')
if current and current ~= generation then
  return 0
end
redis.call('HSET', variants, variant, value)

local others = {}
for _, field in ipairs(redis.call('HKEYS', variants)) do
  if field ~= 'generation' and field ~= variant then
    table.insert(others, field)
  end
end
for i = 1, #others - most + 1 do
  redis.call('HDEL', variants, others[i])
end

if redis.call('PTTL', variants) < keep then
  redis.call('PEXPIRE', variants, keep)
end
redis.call('DEL', claim)
return 1
