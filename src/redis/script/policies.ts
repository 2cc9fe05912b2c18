import { NO_LIMIT } from '../../policies/built-in.js';
import { DAY } from '../../policies/calendar.js';
import { LINGER } from '../../policies/token-bucket.js';
import { EXACT_ENTRIES, MARGIN, SLICES } from '../../policies/weighted-window.js';

/**
 * The arithmetic of the built-in policies in Lua, twin to `src/policies`. In each, `s` holds the stored `fields`, with
 * `limit`, `interval` and `burst` as the last writer had them, and `list`, a flat list of numbers.
 * `soonest` is the least wait for an amount that cannot
 * fit until the `pending` charges have been dated, and `freshAt` is when the state can be dropped. `rewind` moves
 * the state into the past, and `giveBack` raises what is `available` where `forget` and a new charge would not do.
 */
export const POLICIES = `
local policies = {}

-- Entry n of the log is the field 'e<n>': a date, and the running total up to it. 'expired' is the total before 'first'.
local function entry(s, n)
  local date, total = string.match(redis.call('HGET', s.key, 'e' .. n), '(%S+) (%S+)')
  return tonumber(date), tonumber(total)
end
local function setEntry(s, n, date, total) redis.call('HSET', s.key, 'e' .. n, exact(date) .. ' ' .. exact(total)) end
local function firstEntry(s, reaches)
  local low, high = s.first, s.next
  while low < high do
    local middle = math.floor((low + high) / 2)
    if reaches(entry(s, middle)) then high = middle else low = middle + 1 end
  end
  return low
end

-- Correcting an entry means rewriting all later ones, so that is done only near the end of the log. An older entry's
-- refund goes in a sorted set by date, with the sum in 'refunded', and its increase counts as a new charge. The first
-- release does not know of the set, and so counts those entries in full.
local MOST_REWRITTEN = 16
local function refundsIn(s, from, to, most)
  local members = redis.call('ZRANGEBYSCORE', s.refundsKey, from, to, 'LIMIT', 0, most)
  local sum = 0
  for _, member in ipairs(members) do sum = sum + tonumber(string.match(member, '%S+$')) end
  return sum, members
end
local function tidyRefunds(s)
  local sum, members = refundsIn(s, '-inf', exact(now - s.interval + NOISE), 1000)
  if #members > 0 then redis.call('ZREMRANGEBYRANK', s.refundsKey, 0, #members - 1) end
  s.refunded = redis.call('EXISTS', s.refundsKey) == 1 and math.max(0, s.refunded - sum) or 0
  s.hasStaleRefunds = #members == 1000
end
local function noteRefund(s, date, amount, most)
  local before, members = refundsIn(s, exact(date), exact(date), 1)
  local after = math.min(before + amount, most)
  if members[1] then redis.call('ZREM', s.refundsKey, members[1]) end
  redis.call('ZADD', s.refundsKey, exact(date), exact(date) .. ' ' .. exact(after))
  expireAt(s.refundsKey, now + s.interval)
  s.refunded = s.refunded + after - before
end

local function rewriteLog(s, change)
  for n = s.first, s.next - 1 do setEntry(s, n, change(entry(s, n))) end
end
-- Takes the refunds out of their set and off the totals, so that the log alone tells all.
local function foldRefunds(s)
  local members = redis.call('ZRANGE', s.refundsKey, 0, -1)
  local n, sum = 1, 0
  rewriteLog(s, function(date, total)
    while members[n] and tonumber(string.match(members[n], '^%S+')) <= date do
      sum, n = sum + tonumber(string.match(members[n], '%S+$')), n + 1
    end
    return date, math.max(s.expired, total - sum)
  end)
  redis.call('DEL', s.refundsKey)
  s.total, s.refunded = math.max(s.expired, s.total - sum), 0
end

policies.slidingWindow = {
  available = function(s)
    local n = firstEntry(s, function(date) return waitUntil(date + s.interval) > 0 end)
    return s.limit - s.total + s.refunded + (n > s.first and select(2, entry(s, n - 1)) or s.expired)
  end,
  forget = function(s)
    redis.call('DEL', s.key, s.refundsKey)
    s.first, s.next, s.total, s.expired, s.refunded = 0, 0, 0, 0, 0
  end,
  giveBack = function(s, amount)
    if s.refunded > 0 then foldRefunds(s) end
    local live = firstEntry(s, function(date) return waitUntil(date + s.interval) > 0 end)
    s.expired = (live > s.first and select(2, entry(s, live - 1)) or s.expired) + amount
    while s.first < s.next and select(2, entry(s, s.first)) <= s.expired do
      redis.call('HDEL', s.key, 'e' .. s.first)
      s.first = s.first + 1
    end
  end,
  rewind = function(s, ms)
    if s.refunded > 0 then foldRefunds(s) end
    rewriteLog(s, function(date, total) return date - ms, total end)
    s.lastAt = s.lastAt - ms
  end,
  fields = { 'first', 'next', 'total', 'expired', 'lastAt', 'refunded' },
  capacity = function(s) return s.limit end,
  tidy = function(s)
    if s.refunded > 0 then tidyRefunds(s) end
    -- Bounded, so that no one script pays for a whole long log.
    for _ = 1, math.min(s.next - s.first, 1000) do
      local date, total = entry(s, s.first)
      if waitUntil(date + s.interval) > 0 then break end
      redis.call('HDEL', s.key, 'e' .. s.first)
      s.first, s.expired = s.first + 1, total
    end
    if s.first == s.next then s.first, s.next, s.total, s.expired = 0, 0, 0, 0 end
    -- Restarts the totals before they are large enough to lose fractions.
    if s.expired > 1000 * s.limit then
      rewriteLog(s, function(date, total) return date, total - s.expired end)
      s.total, s.expired = s.total - s.expired, 0
    end
  end,
  wait = function(s, amount)
    local refunded = s.hasStaleRefunds and 0 or s.refunded
    local mustExpire = s.total - refunded + amount - s.limit - slack(s.limit)
    if mustExpire <= s.expired then return 0 end
    -- What was refunded is not freed again by expiring, which may put the time off. Bounded, so it may come out early.
    local date, lost = 0, 0
    for _ = 1, 8 do
      local n = firstEntry(s, function(_, total) return total >= mustExpire + lost end)
      if n == s.next then return NEVER end
      date = entry(s, n)
      local found = refunded > 0 and refundsIn(s, '-inf', exact(date), 200) or 0
      if found <= lost then break end
      lost = found
    end
    return math.max(waitUntil(date + s.interval), lost > 0 and 1 or 0)
  end,
  soonest = function(s) return s.interval end,
  charge = function(s, amount, at)
    if s.next == s.first or at > s.lastAt then s.next, s.lastAt = s.next + 1, at end
    s.total = s.total + amount
    setEntry(s, s.next - 1, s.lastAt, s.total)
  end,
  adjust = function(s, change, chargedAt)
    local found = firstEntry(s, function(date) return date >= chargedAt end)
    if found == s.next or entry(s, found) ~= chargedAt or waitUntil(chargedAt + s.interval) == 0 then return false end
    local before = found > s.first and select(2, entry(s, found - 1)) or s.expired
    local amount = select(2, entry(s, found)) - before
    if s.next - found > MOST_REWRITTEN then
      if change < 0 then noteRefund(s, chargedAt, -change, amount) end
      return change < 0
    end
    change = math.max(change, -amount)
    for n = found, s.next - 1 do
      local date, total = entry(s, n)
      setEntry(s, n, date, total + change)
    end
    s.total = s.total + change
    return true
  end,
  freshAt = function(s) return s.lastAt + s.interval end,
}

-- The list has the date and the amount of each charge.
local function memory(s) return 2 * s.interval + ${MARGIN} end
local function weightedFrom(s, amount)
  local log, latest = s.list, 0
  local bound = s.limit + 1 - amount
  local least = bound - slack(s.limit)
  for _, offset in ipairs({ 0, s.interval }) do
    local current, both, inCurrent, inBoth = s.total, s.total, 1, 1
    for n = 1, #log, 2 do
      local start = log[n] + offset
      while log[inBoth] and log[inBoth] < log[n] + (offset - s.interval) do both, inBoth = both - log[inBoth + 1], inBoth + 2 end
      if both < least then break end
      while log[inCurrent] and log[inCurrent] < start do current, inCurrent = current - log[inCurrent + 1], inCurrent + 2 end
      local passed = current >= least and 1 or math.max(0, both - bound) / (both - current)
      latest = math.max(latest, start + passed * s.interval)
    end
  end
  return latest + ${MARGIN}
end

-- For the lists that have a time in every other place.
local function rewindList(s, ms)
  for n = 1, #s.list, 2 do s.list[n] = s.list[n] - ms end
end

policies.weightedWindow = {
  available = function(s)
    local fits, tooMuch, recent = 0, math.ceil(s.limit) + 1, 0
    while tooMuch - fits > 1 do
      local middle = math.floor((fits + tooMuch) / 2)
      if waitUntil(weightedFrom(s, middle)) == 0 then fits = middle else tooMuch = middle end
    end
    for n = 1, #s.list, 2 do
      if waitUntil(s.list[n] + s.interval) > 0 then recent = recent + s.list[n + 1] end
    end
    return math.min(fits, s.limit - recent)
  end,
  forget = function(s) s.list, s.total = {}, 0 end,
  rewind = rewindList,
  fields = { 'total' },
  listField = 'log',
  capacity = function(s) return s.limit end,
  wait = function(s, amount)
    local log, left, room = s.list, s.total, s.limit + slack(s.limit) - amount
    if left <= room then return 0 end
    if room < 0 then return NEVER end
    local n = -1
    repeat
      n = n + 2
      left = left - log[n + 1]
    until left <= room or n + 1 == #log
    return waitUntil(math.max(log[n] + s.interval, weightedFrom(s, amount)))
  end,
  fades = true,
  soonest = function(s, amount, pending)
    local dated = { list = { unpack(s.list) }, total = s.total + pending, limit = s.limit, interval = s.interval }
    table.insert(dated.list, now)
    table.insert(dated.list, pending)
    return math.min(policies.weightedWindow.wait(dated, amount), memory(s))
  end,
  charge = function(s, amount, at)
    local log, slice = s.list, s.interval / ${SLICES}
    if #log > 0 and log[1] + memory(s) <= at then
      s.list, s.total = {}, 0
      for n = 1, #log, 2 do
        if log[n] + memory(s) > at then
          table.insert(s.list, log[n])
          table.insert(s.list, log[n + 1])
          s.total = s.total + log[n + 1]
        end
      end
      log = s.list
    end
    local last = log[#log - 1]
    if last and (last >= at or #log >= 2 * ${EXACT_ENTRIES} and math.floor(last / slice) == math.floor(at / slice)) then
      log[#log - 1], log[#log] = math.max(last, at), log[#log] + amount
    else
      table.insert(log, at)
      table.insert(log, amount)
    end
    s.total = s.total + amount
  end,
  adjust = function(s, change, chargedAt)
    if waitUntil(chargedAt + (change > 0 and s.interval or memory(s))) == 0 then return false end
    for n = 1, #s.list, 2 do
      if s.list[n] >= chargedAt then
        change = math.max(change, -s.list[n + 1])
        s.list[n + 1], s.total = s.list[n + 1] + change, s.total + change
        return true
      end
    end
  end,
  freshAt = function(s) return (s.list[#s.list - 1] or 0) + memory(s) end,
}

-- A calendar comes with the 'starts' of the periods around now. Beyond those, a period is taken to be of the mean length.
local function periodStart(s, n)
  local known = math.min(math.max(n, 1), #s.starts)
  return s.starts[known] + (n - known) * s.interval
end
local function periodAt(s, at)
  local n = 1 + math.floor((at - s.starts[1]) / s.interval)
  while periodStart(s, n + 1) <= at + NOISE do n = n + 1 end
  while periodStart(s, n) > at + NOISE do n = n - 1 end
  return n
end
-- The nearest, since whoever opened it may have had other data on the zone.
local function openPeriod(s) return periodAt(s, s.start + s.interval / 2) end

local function windowStart(s, at, later)
  if s.starts then return periodStart(s, periodAt(s, at) + (later or 0)) end
  return (s.align and math.floor((at + NOISE) / s.interval) * s.interval or at) + (later or 0) * s.interval
end
local function windowEnd(s, later)
  if s.starts then return periodStart(s, openPeriod(s) + 1 + (later or 0)) end
  return windowStart(s, s.start, 1 + (later or 0))
end
local function skippedBy(s, at)
  if s.starts then return periodAt(s, at) - openPeriod(s) - 1 end
  return math.floor((at - windowEnd(s) + NOISE) / s.interval)
end
local function carry(s)
  local left = s.allowance - s.used
  if left < 0 then return math.min(0, left + s.forgiven) end
  if s.limit % 1 == 0 then return 0 end
  return math.min(left, math.max(0, s.allowance - math.floor(s.allowance + slack(s.limit))))
end
local function allowanceAfter(s, skipped)
  local saved = carry(s) + skipped * s.limit
  local keepsFraction = s.limit < 1 and saved < 1 - slack(s.limit) or s.limit >= 1 and skipped == 0
  return keepsFraction and saved + s.limit or math.min(saved + s.limit, math.max(s.limit, 1))
end
local function leftInWindow(s, at)
  local skipped = skippedBy(s, at)
  return skipped < 0 and s.allowance - s.used or allowanceAfter(s, skipped)
end

policies.fixedWindow = {
  available = function(s) return leftInWindow(s, now) end,
  forget = function(s) s.start, s.used, s.allowance, s.forgiven = 0, 0, 0, 0 end,
  giveBack = function(s, amount)
    policies.fixedWindow.charge(s, 0, now)
    s.allowance = s.allowance + amount
  end,
  -- On the clock, the window that was open stays so, unless it is far ahead.
  rewind = function(s, ms)
    if not s.align then
      s.start = s.start - ms
    elseif s.start > now + math.min(s.interval, ${DAY}) then
      s.start = windowStart(s, now)
    end
  end,
  fields = { 'start', 'used', 'allowance', 'forgiven' },
  capacity = function(s) return math.max(s.limit, 1) end,
  adopt = function(s, rule)
    local debt = math.min(0, carry(s))
    if skippedBy(s, now) < 0 then s.allowance = s.allowance + math.max(rule.limit, 1) - math.max(s.limit, 1) end
    s.forgiven = math.max(0, s.used - s.allowance + debt)
  end,
  wait = function(s, amount)
    local needed = amount - slack(s.limit)
    if needed <= leftInWindow(s, now) then return 0 end
    local skipped = math.max(0, skippedBy(s, now), math.ceil((needed - carry(s)) / s.limit) - 1)
    return needed <= allowanceAfter(s, skipped) and waitUntil(windowEnd(s, skipped)) or NEVER
  end,
  soonest = function(s) return (skippedBy(s, now) < 0 and windowEnd(s) or windowStart(s, now, 1)) - now end,
  charge = function(s, amount, at)
    if skippedBy(s, at) >= 0 then
      s.allowance, s.used, s.forgiven, s.start = leftInWindow(s, at), 0, 0, windowStart(s, at)
    end
    s.used = s.used + amount
  end,
  adjust = function(s, change, chargedAt)
    local stillCounts = skippedBy(s, now) < 0 or carry(s) < 0 or change < 0 and s.limit < 1
    if chargedAt < s.start - NOISE or not stillCounts then return false end
    s.used = math.max(0, s.used + change)
    return true
  end,
  freshAt = function(s) return windowEnd(s) + math.ceil((math.max(s.limit, 1) - math.min(0, carry(s))) / s.limit) * s.interval end,
}

-- 'finish' is when the open period was to end. If that is still ahead but the calendar has been changed, it stays spent.
policies.calendarWindow = setmetatable({
  fields = { 'finish', unpack(policies.fixedWindow.fields) },
  open = function(s)
    if now < s.finish and s.start <= now and skippedBy(s, now) ~= -1 then s.start = windowStart(s, now) end
  end,
  freshAt = function(s)
    s.finish = s.start > 0 and windowEnd(s) or 0
    return policies.fixedWindow.freshAt(s)
  end,
}, { __index = policies.fixedWindow })

local function levelAt(s, at) return math.min(s.burst, s.level + math.max(0, at - s.levelAt) * s.limit / s.interval) end
local function timeOfLevel(s, level) return s.levelAt + (level - s.level) * s.interval / s.limit end
local function refill(s, at) s.level, s.levelAt = levelAt(s, at), at end
-- The list has the peaks: times, and of the room that the bucket had then.
local function notePeak(s, at)
  local peaks, room = s.list, s.burst - s.level
  while #peaks > 0 and peaks[#peaks] >= room do
    table.remove(peaks)
    table.remove(peaks)
  end
  if peaks[#peaks - 1] == at or #peaks == 256 then
    peaks[#peaks - 1] = at
  else
    table.insert(peaks, at)
    table.insert(peaks, room)
  end
end

policies.tokenBucket = {
  available = function(s) return levelAt(s, now) end,
  forget = function(s) s.level, s.levelAt, s.list = s.burst, now, {} end,
  rewind = function(s, ms)
    s.levelAt = s.levelAt - ms
    rewindList(s, ms)
  end,
  fields = { 'level', 'levelAt' },
  capacity = function(s) return s.burst end,
  create = function(s, rule) s.level, s.levelAt = math.min(rule.initial, rule.burst), now end,
  adopt = function(s, rule)
    refill(s, now)
    notePeak(s, now)
    s.level = math.min(s.level, rule.burst)
  end,
  wait = function(s, amount)
    local needed = amount - slack(s.burst)
    if needed <= levelAt(s, now) then return 0 end
    return needed > s.burst and NEVER or waitUntil(timeOfLevel(s, amount))
  end,
  soonest = function(s, amount, pending) return (amount + pending - levelAt(s, now)) * s.interval / s.limit end,
  charge = function(s, amount, at)
    refill(s, at)
    notePeak(s, at)
    s.level = s.level - amount
  end,
  adjust = function(s, change, chargedAt)
    if change > 0 then return false end
    refill(s, now)
    local peaks, refund = s.list, math.min(-change, s.burst - s.level)
    for n = 1, #peaks, 2 do
      if peaks[n] > chargedAt then refund = math.min(refund, peaks[n + 1]) end
    end
    for n = 1, #peaks, 2 do
      if peaks[n] > chargedAt then peaks[n + 1] = peaks[n + 1] - refund end
    end
    s.level = s.level + refund
    return true
  end,
  freshAt = function(s, rule) return timeOfLevel(s, s.burst) + (rule.initial < rule.burst and ${LINGER} or 0) end,
}

local function pauseEnd(s) return s.lastAt + s.owed * s.interval / s.limit end

policies.spacing = {
  most = 1,
  available = function(s) return waitUntil(pauseEnd(s)) > 0 and 0 or 1 end,
  forget = function(s) s.lastAt, s.owed = 0, 0 end,
  rewind = function(s, ms) s.lastAt = s.lastAt - ms end,
  fields = { 'lastAt', 'owed' },
  capacity = function(s) return s.limit >= ${NO_LIMIT} and s.limit or NEVER end,
  wait = function(s) return waitUntil(pauseEnd(s)) end,
  soonest = function(s, _, pending) return waitUntil(pauseEnd(s)) + pending * s.interval / s.limit end,
  charge = function(s, amount, at)
    s.owed, s.lastAt = amount + math.max(0, pauseEnd(s) - at) * s.limit / s.interval, at
  end,
  adjust = function(s, change, chargedAt)
    if chargedAt ~= s.lastAt or waitUntil(pauseEnd(s)) == 0 then return false end
    s.owed = math.max(0, s.owed + change)
    return true
  end,
  freshAt = pauseEnd,
}

-- A lease is a held charge that leaves nothing behind when it ends.
policies.concurrency = {
  available = function(s) return s.limit end,
  rewind = function() end,
  fields = {},
  isSlot = true,
  capacity = function(s) return s.limit end,
  wait = function(s, amount) return amount <= s.limit + slack(s.limit) and 0 or NEVER end,
  soonest = function() return 0 end,
  charge = function() end,
  freshAt = function() return 0 end,
}
`;
