-- Deletes a URL's variants and gives it a new generation.
local variants, claim = KEYS[1], KEYS[2]
local generation, keep = ARGV[1], ARGV[2]

-- Deleting comes first: a Redis that is out of memory lets a script go on once it has written.
redis.call('DEL', variants, claim)
redis.call('HSET', variants, 'generation', generation)
redis.call('PEXPIRE', variants, keep)
