import { ASKS } from './asks.js';
import { LIMITS } from './limits.js';
import { POLICIES } from './policies.js';

/** Stored in every hash. A change to what is stored needs a new number, and a migration from this one. */
const FORMAT = 1;

export const UNKNOWN_FORMAT = 'PACELINE_FORMAT';

/** In place of the grants, where the request's calendars do not cover Redis's time. */
export const OTHER_TIME = '?';

const PRELUDE = `
local request = cjson.decode(ARGV[1])
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local FORMAT = '${FORMAT}'
local NEVER = math.huge
-- At the size of an epoch in ms, a double resolves about a quarter of a microsecond.
local NOISE = 0.001

-- tostring keeps only 14 digits.
local function exact(number) return string.format('%.17g', number) end
local function slack(limit) return math.min(limit * 1e-9, 1e-6) end
local function waitUntil(moment) return moment - now > NOISE and moment - now or 0 end
local function expireAt(key, moment)
  redis.call('PEXPIRE', key, string.format('%.0f', math.min(math.max(0, moment - now), 1e14) + 1000))
end

for _, given in ipairs(request.limits) do
  if given.starts and (now < given.starts[2] or now >= given.starts[#given.starts - 1]) then
    return cjson.encode({ granted = '${OTHER_TIME}', now = exact(now), refusals = {}, freed = {} })
  end
end

-- A clock that is behind the stored state by less is waited for. After a larger step, the state is moved back with it.
local LONGEST_FREEZE = 1000

-- Every key is read through this before any is written: a script has no rollback.
local function read(key, fields)
  local values = redis.call('HMGET', key, 'format', unpack(fields))
  local format = table.remove(values, 1)
  if format and format ~= FORMAT then
    error({ err = '${UNKNOWN_FORMAT} the stored state has format ' .. format .. ' and this release reads format '
      .. FORMAT .. ': upgrade paceline, or use another name' })
  end
  return format and values
end
`;

/** The one script. It takes in reports and holds, answers the asks in order, and saves. */
export const SCRIPT = PRELUDE + POLICIES + LIMITS + ASKS;
