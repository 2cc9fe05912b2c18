/**
 * The stored state of each limit in Lua: a hash, and a sorted set of the held grants by deadline, whose amounts are the
 * hash's fields 'h<id>'. A grant that reaches its deadline is dated there, whether or not its process still lives.
 */
export const LIMITS = `
local function loadLimit(given)
  local policy, rule = policies[given.kind], given.rule
  local names = { 'limit', 'interval', 'burst', 'held', 'clock', unpack(policy.fields) }
  local s = { key = KEYS[given.key], heldKey = KEYS[given.key + 1], refundsKey = KEYS[given.key + 2], align = rule.align, list = {} }
  local stored = read(s.key, { policy.listField or 'peaks', unpack(names) })
  for n, name in ipairs(names) do s[name] = stored and tonumber(stored[n + 1]) or rule[name] or 0 end
  for number in string.gmatch(stored and stored[1] or '', '%S+') do table.insert(s.list, tonumber(number)) end
  -- After a failover the clock may be behind the state.
  now = math.max(now, s.clock)
  return { id = given.id, policy = policy, rule = rule, s = s, names = names, isNew = not stored, granted = 0 }
end

local function heldAmount(limit, id) return tonumber(redis.call('HGET', limit.s.key, 'h' .. id)) end

local function hold(limit, id, amount, before, deadline)
  redis.call('HSET', limit.s.key, 'h' .. id, exact(amount))
  redis.call('ZADD', limit.s.heldKey, exact(deadline), id)
  limit.s.held = limit.s.held + amount - before
end

local function dateGrant(limit, id, held, amount, at)
  redis.call('HDEL', limit.s.key, 'h' .. id)
  redis.call('ZREM', limit.s.heldKey, id)
  limit.s.held = limit.s.held - held
  if amount > 0 then limit.policy.charge(limit.s, amount, at) end
end

-- Keeps the sum of the held grants free of drift, and true if one of the two keys was evicted.
local function resetHeldIfNone(limit)
  if redis.call('EXISTS', limit.s.heldKey) == 0 then limit.s.held = 0 end
end

local function bringUpToDate(limit)
  local policy, rule, s = limit.policy, limit.rule, limit.s
  if limit.isNew then
    redis.call('DEL', s.heldKey, s.refundsKey)
    if policy.create then policy.create(s, rule) end
  end
  local due = redis.call('ZRANGEBYSCORE', s.heldKey, '-inf', exact(now), 'WITHSCORES')
  for n = 1, #due, 2 do
    local amount = heldAmount(limit, due[n]) or 0
    dateGrant(limit, due[n], amount, amount, tonumber(due[n + 1]))
  end
  if s.limit ~= rule.limit or s.interval ~= rule.interval or s.burst ~= rule.burst then
    if policy.adopt then policy.adopt(s, rule) end
    s.limit, s.interval, s.burst = rule.limit, rule.interval, rule.burst
  end
  if policy.tidy then policy.tidy(s) end
end

-- A receipt records a corrected amount, so that a correction that is sent twice is made once.
local function swapReceipt(limit, id, amount)
  local name = id .. ' ' .. limit.s.key
  local before = tonumber(redis.call('HGET', KEYS[1], name))
  redis.call('HSET', KEYS[1], name, exact(amount))
  redis.call('ZADD', KEYS[2], exact(now + math.min(math.max(limit.s.interval, 60000), 3600000)), name)
  for _, old in ipairs(redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', exact(now), 'LIMIT', 0, 2)) do
    redis.call('HDEL', KEYS[1], old)
    redis.call('ZREM', KEYS[2], old)
  end
  local last = tonumber(redis.call('ZRANGE', KEYS[2], -1, -1, 'WITHSCORES')[2])
  expireAt(KEYS[1], last)
  expireAt(KEYS[2], last)
  return before
end

-- Takes in the present state of one grant on one limit. Gives its date, or '' if that has not changed.
local function report(limit, id, amount, confirmed, holdFor, isLeased, chargedAt)
  local policy, held = limit.policy, heldAmount(limit, id)
  if not policy.isSlot and (amount ~= confirmed or redis.call('HEXISTS', KEYS[1], id .. ' ' .. limit.s.key) == 1) then
    confirmed = swapReceipt(limit, id, amount) or confirmed
  end
  limit.isFreed = limit.isFreed or amount < confirmed or held and holdFor == 0
  if held and holdFor == 0 then
    dateGrant(limit, id, held, amount, now)
    return exact(now)
  end
  -- A lease that Redis has lost is taken again.
  if held or isLeased and policy.isSlot then
    local deadline = now + holdFor
    if not isLeased then deadline = math.min(deadline, tonumber(redis.call('ZSCORE', limit.s.heldKey, id)) or NEVER) end
    hold(limit, id, amount, held or 0, deadline)
    return exact(deadline)
  end
  if policy.isSlot or amount == confirmed then return '' end
  if confirmed > 0 and policy.adjust(limit.s, amount - confirmed, tonumber(chargedAt)) then return '' end
  if amount > confirmed then policy.charge(limit.s, amount - confirmed, now) end
  return confirmed == 0 and exact(now) or ''
end

-- The ms until the amount fits beside what is pending, and whether that is only the soonest that it might.
local function waitFor(limit, amount, pending)
  local policy, s = limit.policy, limit.s
  local askable = pending == 0 or policy.capacity(s) < NEVER
  local wait = askable and policy.wait(s, amount + pending) or NEVER
  if wait == 0 or wait < NEVER and not (policy.fades and pending > 0) then return wait, false end
  return policy.soonest(s, amount, pending), true
end

local function saveLimit(limit)
  local policy, s = limit.policy, limit.s
  s.clock = now
  local list = {}
  for n, number in ipairs(s.list) do list[n] = exact(number) end
  local values = { 'format', FORMAT, policy.listField or 'peaks', table.concat(list, ' ') }
  for _, name in ipairs(limit.names) do
    table.insert(values, name)
    table.insert(values, exact(s[name]))
  end
  redis.call('HSET', s.key, unpack(values))
  local keepUntil = policy.freshAt(s, limit.rule)
  local lastDeadline = tonumber(redis.call('ZRANGE', s.heldKey, -1, -1, 'WITHSCORES')[2])
  if lastDeadline then
    keepUntil = math.max(keepUntil, lastDeadline) + s.interval * (2 + s.held / s.limit)
    expireAt(s.heldKey, keepUntil)
  end
  expireAt(s.key, keepUntil)
end
`;
