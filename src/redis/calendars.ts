import { calendarOf } from '../policies/calendar.js';
import type { Request } from '../shared/protocol.js';

/** The periods on each side of the present one that the script is told of. */
const REACH = 2;

/** Redis knows no time zones, so each calendar goes with the starts of its periods around `time`. */
export function withPeriods(request: Request, time: number): Request {
  const limits = request.limits.map((limit) => {
    if (!limit.rule.calendar) return limit;
    const calendar = calendarOf(limit.rule.calendar);
    const first = calendar.indexAt(time) - REACH;
    return { ...limit, starts: Array.from({ length: 2 * REACH + 2 }, (_, n) => calendar.startOf(first + n)) };
  });
  return { ...request, limits };
}
