/**
 * The stored state of each limit in Lua: a hash, and a sorted set of the held grants by deadline, whose amounts are the
 * hash's fields 'h<id>'. A grant that reaches its deadline is dated there, whether or not its process still lives.
 */
export const LIMITS = `
local function loadLimit(given)
  local policy, rule = policies[given.kind], given.rule
  local names = { 'limit', 'interval', 'burst', 'held', 'clock', 'setAt', unpack(policy.fields) }
  local s = { key = KEYS[given.key], heldKey = KEYS[given.key + 1], refundsKey = KEYS[given.key + 2], align = rule.align, starts = given.starts, list = {} }
  local stored = read(s.key, { policy.listField or 'peaks', unpack(names) })
  for n, name in ipairs(names) do s[name] = stored and tonumber(stored[n + 1]) or rule[name] or 0 end
  for number in string.gmatch(stored and stored[1] or '', '%S+') do table.insert(s.list, tonumber(number)) end
  -- After a failover the clock may be behind the state.
  if s.clock - now <= LONGEST_FREEZE then now = math.max(now, s.clock) end
  return { id = given.id, set = given.set, policy = policy, rule = rule, s = s, names = names, isNew = not stored, granted = 0 }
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

local function rewind(limit, ms)
  local s = limit.s
  local held = redis.call('ZRANGE', s.heldKey, 0, -1, 'WITHSCORES')
  for n = 1, #held, 2 do redis.call('ZADD', s.heldKey, exact(held[n + 1] - ms), held[n]) end
  limit.policy.rewind(s, ms)
  -- The dates that processes know their charges by are lost.
  s.setAt = now
end

local function dateAllDue(limit, time)
  local due = redis.call('ZRANGEBYSCORE', limit.s.heldKey, '-inf', time, 'WITHSCORES')
  for n = 1, #due, 2 do
    local amount = heldAmount(limit, due[n]) or 0
    dateGrant(limit, due[n], amount, amount, math.min(now, tonumber(due[n + 1])))
  end
end

-- Forgets the charges, or leaves just so much. Earlier charges are no longer corrected after that.
local function setBalance(limit)
  local policy, s = limit.policy, limit.s
  dateAllDue(limit, '+inf')
  s.held, s.setAt, limit.isFreed = 0, now, true
  if limit.set == 'reset' then return policy.forget(s) end
  local wanted = policy.most and math.floor(math.min(limit.set, policy.most)) or math.min(limit.set, policy.capacity(s))
  if wanted > policy.available(s) then (policy.giveBack or policy.forget)(s, wanted - policy.available(s)) end
  if wanted < policy.available(s) then policy.charge(s, policy.available(s) - wanted, now) end
end

local function bringUpToDate(limit)
  local policy, rule, s = limit.policy, limit.rule, limit.s
  if s.clock > now then rewind(limit, s.clock - now) end
  if policy.open then policy.open(s) end
  if limit.isNew then
    redis.call('DEL', s.heldKey, s.refundsKey)
    if policy.create then policy.create(s, rule) end
  end
  dateAllDue(limit, exact(now))
  if s.limit ~= rule.limit or s.interval ~= rule.interval or s.burst ~= rule.burst then
    if policy.adopt then policy.adopt(s, rule) end
    s.limit, s.interval, s.burst = rule.limit, rule.interval, rule.burst
  end
  if policy.tidy then policy.tidy(s) end
  if limit.set then setBalance(limit) end
end

-- A long key would be stored once for each task, so it goes by its hash.
local function receiptName(limit, id)
  limit.shortKey = limit.shortKey or #limit.s.key > 200 and redis.sha1hex(limit.s.key) or limit.s.key
  return id .. ' ' .. limit.shortKey
end

-- A receipt records a corrected amount, so that a correction that is sent twice is made once.
local function swapReceipt(limit, id, amount)
  local name = receiptName(limit, id)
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
  if not policy.isSlot and (amount ~= confirmed or redis.call('HEXISTS', KEYS[1], receiptName(limit, id)) == 1) then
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
  -- A date that is ahead of the clock is from before a step back, so it names no charge.
  local isLost = tonumber(chargedAt) <= limit.s.setAt or tonumber(chargedAt) > now + request.rateHold
  if confirmed > 0 and isLost and limit.s.setAt > 0 then return '' end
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

-- What it has left, and the ms until all of it is back.
local function balanceOf(limit)
  local policy, s = limit.policy, limit.s
  local most = policy.most or policy.capacity(s)
  local resetIn = policy.isSlot and 0 or waitFor(limit, most >= 1 and math.floor(most) or most, s.held)
  if s.align then resetIn = math.max(resetIn, windowStart(s, now, 1) - now) end
  return { exact(policy.available(s) - s.held), exact(math.min(resetIn, 1e13)) }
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
  local keepUntil = math.max(policy.freshAt(s, limit.rule), s.setAt + 2 * s.interval)
  local lastDeadline = tonumber(redis.call('ZRANGE', s.heldKey, -1, -1, 'WITHSCORES')[2])
  if lastDeadline then
    keepUntil = math.max(keepUntil, lastDeadline) + s.interval * (2 + s.held / s.limit)
    expireAt(s.heldKey, keepUntil)
  end
  expireAt(s.key, keepUntil)
end
`;
