import { GRACE, LONGEST_SILENCE } from '../../shared/protocol.js';

/**
 * The script's main part. A scope is the queue, a key or a tenant; its hash has the end of its hold, and its line: the
 * processes that it refused, oldest first. Whoever asks leaves room for those ahead, and gives way to those whose time
 * has come, so a process with a slower link or a heavier task does not starve. One that must leave a reserve stands in
 * the way only of its like, and one whose round trips lag only of those whose do not.
 */
export const ASKS = `
local GRACE = ${GRACE}
-- How long the list of limits that have gained room is kept.
local FREED_FOR = 10000

local function loadScope(given, limits)
  local scope = { key = KEYS[given.key], poll = given.poll, silence = given.silence, isLifted = given.lift, limits = {}, others = {} }
  local stored = read(scope.key, { 'holdUntil', 'line', 'clock' })
  local step = math.max(0, (stored and tonumber(stored[3]) or 0) - now)
  local holdUntil = stored and not given.lift and tonumber(stored[1]) - step or 0
  scope.holdUntil = math.max(holdUntil, given.hold and now + given.hold or 0)
  for _, waiter in ipairs(stored and cjson.decode(stored[2]) or {}) do
    -- A process that has died must not keep its place for as long as it meant to wait.
    waiter.due = math.min(waiter.due - math.floor(step), math.ceil(now + ${LONGEST_SILENCE}))
    if waiter.client == request.client then
      if not given.leave then scope.mine, scope.ahead = waiter, #scope.others end
    elseif waiter.due + GRACE > now then
      table.insert(scope.others, waiter)
    end
  end
  scope.ahead = scope.ahead or #scope.others
  for n, index in ipairs(given.limits) do scope.limits[n] = limits[index] end
  return scope
end

-- Gives nothing if the amounts fit, and otherwise how long to wait and why.
local function check(scope, amounts, offset, leavesReserve)
  if waitUntil(scope.holdUntil) > 0 then return scope.holdUntil - now, 'hold' end
  local longest, reason
  for n, limit in ipairs(scope.limits) do
    local amount = amounts[offset + n]
    if amount > 0 then
      local reserved, firstDue = 0, NEVER
      for place = 1, scope.ahead do
        local waiter = scope.others[place]
        local isRival = (leavesReserve or not waiter.leavesReserve) and not (waiter.lags and request.lag > 0)
        if isRival and (waiter.amounts[limit.id] or 0) > 0 then
          reserved, firstDue = reserved + waiter.amounts[limit.id], math.min(firstDue, waiter.due)
        end
      end
      local wait, isEstimate = waitFor(limit, amount, limit.s.held)
      if reserved > 0 then
        local behind, behindIsEstimate = waitFor(limit, amount, limit.s.held + reserved)
        local hasTurn = limit.granted > 0 and limit.granted < limit.policy.capacity(limit.s) / (#scope.others + 1)
        if behind > 0 or behindIsEstimate or firstDue <= now + 1 and not hasTurn then
          -- Those ahead may leave, so it does not sleep past their time.
          local latest = math.min(behind, firstDue - now)
          isEstimate = isEstimate or wait == 0 and (latest <= 1 or behindIsEstimate)
          wait = math.max(wait, latest)
        end
      end
      if isEstimate then wait = math.max(wait, limit.granted > 0 and 1 or scope.poll) end
      if wait > (longest or 0) then
        longest, reason = wait, limit.policy.isSlot and 'slot' or isEstimate and 'estimate' or 'limit'
      end
    end
  end
  return longest, reason
end

local function standInLine(scope, amounts, offset, wait, leavesReserve)
  scope.mine = { client = request.client, due = math.ceil(now + wait + request.lag), amounts = {}, leavesReserve = leavesReserve }
  scope.mine.lags = request.lag > 0 or nil
  for n, limit in ipairs(scope.limits) do scope.mine.amounts[limit.id] = amounts[offset + n] end
end

local function grant(scope, id, amounts, offset)
  for n, limit in ipairs(scope.limits) do
    local amount = amounts[offset + n]
    if amount > 0 then
      hold(limit, id, amount, 0, now + (limit.policy.isSlot and request.slotHold or request.rateHold))
      limit.granted = limit.granted + amount
    end
  end
  scope.ahead = #scope.others
end

-- A client may send a script again after it has run.
local function wasGranted(scope, id, amounts, offset)
  for n, limit in ipairs(scope.limits) do
    if amounts[offset + n] > 0 then return heldAmount(limit, id) ~= nil end
  end
end

local function saveScope(scope)
  if scope.mine then table.insert(scope.others, scope.ahead + 1, scope.mine) end
  local keepUntil = scope.holdUntil
  for _, waiter in ipairs(scope.others) do keepUntil = math.max(keepUntil, waiter.due + GRACE) end
  if keepUntil <= now then return redis.call('DEL', scope.key) end
  redis.call('HSET', scope.key, 'format', FORMAT, 'holdUntil', exact(scope.holdUntil), 'clock', exact(now),
    'line', cjson.encode(scope.others))
  expireAt(scope.key, keepUntil)
end

local limits, scopes = {}, {}
for n, given in ipairs(request.limits) do limits[n] = loadLimit(given) end
for n, given in ipairs(request.scopes) do scopes[n] = loadScope(given, limits) end

for _, limit in ipairs(limits) do bringUpToDate(limit) end
local dates = {}
for n, item in ipairs(request.reports) do dates[n] = report(limits[item[2]], item[1], unpack(item, 3)) end
for _, limit in ipairs(limits) do resetHeldIfNone(limit) end

local queue, granted, refusals, delay, hasGranted = scopes[1], {}, {}, 0, false
local function passes(scope, ask, by, amounts, offset, room)
  local wait, why = check(scope, room or amounts, offset, room and true)
  scope.mine = nil
  if not wait then return true end
  if why == 'limit' and wait <= request.lead and not hasGranted and #scope.others == 0 then
    delay = math.max(delay, wait)
    return true
  end
  scope.isRefused = true
  wait = math.min(math.ceil(wait - NOISE), 1e13)
  local recheck = math.max(request.recheck, scope.poll)
  local mayBeRefunded = why ~= 'hold' and wait > recheck and redis.call('EXISTS', KEYS[1]) == 1
  local askIn = math.min(mayBeRefunded and recheck or wait, scope.silence)
  standInLine(scope, amounts, offset, askIn, room and true)
  table.insert(refusals, { ask = ask, by = by, wait = wait, askIn = askIn, why = why })
  return false
end

if #request.asks > 0 then queue.mine = nil end
for n, ask in ipairs(request.asks) do
  local id, amounts, own, offsets, offset, isRepeat, fits = ask[1], ask[3], {}, {}, 0, false, true
  for by, index in ipairs(ask[2]) do
    own[by], offsets[by], offset = scopes[index], offset, offset + #scopes[index].limits
    isRepeat = isRepeat or wasGranted(own[by], id, amounts, offsets[by])
    fits = fits and not own[by].isRefused
  end
  if isRepeat then
    delay = request.lead
  else
    -- The narrowest is asked first, so that one who must wait for its own limits takes no place in the others' lines.
    for by = #own, 1, -1 do fits = fits and passes(own[by], n, by, amounts, offsets[by], ask[4]) end
    for by = 1, fits and #own or 0 do grant(own[by], id, amounts, offsets[by]) end
  end
  granted[n] = (isRepeat or fits) and 1 or 0
  hasGranted = hasGranted or isRepeat or fits
end

local balances, holds
if request.wantsBalances then
  balances, holds = {}, {}
  for n, limit in ipairs(limits) do balances[n] = balanceOf(limit) end
  for n, scope in ipairs(scopes) do holds[n] = math.ceil(waitUntil(scope.holdUntil)) end
end

for _, limit in ipairs(limits) do saveLimit(limit) end
for _, scope in ipairs(scopes) do saveScope(scope) end

-- The list exists only while some process asks for it.
local freed = {}
if request.since then
  redis.call('ZREMRANGEBYSCORE', KEYS[3], '-inf', exact(now - FREED_FOR))
  redis.call('ZADD', KEYS[3], '+inf', '')
  expireAt(KEYS[3], now + FREED_FOR)
  if request.since ~= '' then freed = redis.call('ZRANGEBYSCORE', KEYS[3], request.since, '(+inf') end
end
if (#request.reports > 0 or request.wantsBalances) and redis.call('EXISTS', KEYS[3]) == 1 then
  for _, limit in ipairs(limits) do
    if limit.isFreed then redis.call('ZADD', KEYS[3], exact(now), limit.s.key) end
  end
  for _, scope in ipairs(scopes) do
    if scope.isLifted then redis.call('ZADD', KEYS[3], exact(now), scope.key .. ':') end
  end
end
return cjson.encode({
  granted = table.concat(granted), delay = hasGranted and delay or 0, dates = dates, refusals = refusals,
  now = exact(now), freed = freed, balances = balances, holds = holds,
})
`;
