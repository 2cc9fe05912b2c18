// Numbers, dates and waits as HTTP headers write them.
import { duration } from './duration.js';

/** No single number or date is longer. Longer text is not even looked at. */
const LONGEST_VALUE = 64;

/** A plain decimal of 0 or more. `Number` would also take '', hex and 'Infinity'. */
export function decimal(text: string | undefined): number | undefined {
  return text !== undefined && /^\d{1,16}(\.\d{1,24})?$/.test(text) ? Number(text) : undefined;
}

/** A number with commas between its thousands. A list of numbers has a space after each comma, or other lengths. */
export const THOUSANDS = /^[1-9]\d{0,2}(,\d{3})+$/;

/** The values of a list, or of a repeated field, which arrives joined by commas. */
export function listed(text: string | undefined): string[] {
  // The comma after a weekday belongs to a date.
  const parts = text?.replace(/\b(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]{0,6},/gi, '$1').split(',') ?? [];
  return parts.map((part) => (part.length <= LONGEST_VALUE ? part.trim() : ''));
}

/** Of a field's values, `pick` chooses the most cautious. */
export function cautious(
  text: string | undefined,
  pick: (a: number, b: number) => number,
  read: (part: string) => number | undefined = decimal,
): number | undefined {
  let result: number | undefined;
  for (const part of listed(text)) {
    const value = read(part);
    if (value !== undefined) result = pick(result ?? value, value);
  }
  return result;
}

const MONTHS = /* @__PURE__ */ 'jan feb mar apr may jun jul aug sep oct nov dec'.split(' ');
const TIME = '(?<h>\\d\\d?):(?<m>\\d\\d)(:(?<s>\\d\\d(\\.\\d+)?))?';
const ZONE = ' ?(Z|(GMT|UTC?)|(GMT|UTC)?(?<zh>[+-]\\d\\d):?(?<zm>\\d\\d))';

/** The dates of HTTP and of mail, with the weekday's comma gone; asctime, which is in UTC; and RFC 3339. */
const DATE_FORMS = /* @__PURE__ */ [
  `([a-z]{3} )?(?<d>\\d\\d?)[ -](?<mon>[a-z]{3})[ -](?<y>\\d{4}|\\d\\d) ${TIME}${ZONE}`,
  `[a-z]{3} (?<mon>[a-z]{3}) {1,2}(?<d>\\d\\d?) ${TIME} (?<y>\\d{4})`,
  `(?<y>\\d{4})-(?<mon>\\d\\d)-(?<d>\\d\\d)[T ]${TIME}${ZONE}`,
].map((form) => new RegExp(`^${form}$`, 'i'));

/** Epoch ms. `Date.parse` reads asctime as local time, takes 'soon 5' and rolls 31 April over. */
export function date(text: string): number | undefined {
  const parts = DATE_FORMS.map((form) => form.exec(text)?.groups).find(Boolean);
  if (!parts) return undefined;
  const [day, hour, minute, second] = [parts.d, parts.h, parts.m, parts.s ?? 0].map(Number);
  const month = (MONTHS.indexOf(parts.mon.toLowerCase()) + 1 || Number(parts.mon)) - 1;
  let year = Number(parts.y);
  // RFC 9110: a two-digit year is at most 50 years ahead.
  if (parts.y.length === 2) year += 100 * Math.floor((new Date().getUTCFullYear() + 50 - year) / 100);
  const midnight = new Date(Date.UTC(year, month, day));
  if (midnight.getUTCMonth() !== month || hour > 23 || minute > 59 || second >= 61) return undefined;
  const zone = parts.zh ? Number(parts.zh) * 60 + Number(parts.zh[0] + parts.zm) : 0;
  return midnight.getTime() + (hour * 60 + minute - zone) * 60_000 + Math.round(second * 1000);
}

function seconds(text: string): number | undefined {
  const value = decimal(text);
  return value === undefined ? undefined : Math.round(value * 1e6) / 1000;
}

/** The ms from `now` to a date. */
function untilDate(text: string, now: number): number | undefined {
  const time = date(text);
  return time === undefined ? undefined : Math.max(0, time - now);
}

/** The ms until a reset: a duration like `6m0s` or `00:06:00`, a date, or a number that is told by its size. */
export function untilReset(text: string, now: number): number | undefined {
  const value = decimal(text);
  if (value !== undefined) {
    // 1e9 is 31 years as a wait and 2001 as an epoch; 1e12 is 2001 in ms.
    return value < 1e9 ? seconds(text) : Math.max(0, Math.round(value < 1e12 ? value * 1000 : value) - now);
  }
  const spelled = text.replace(/^(\d\d?):(\d\d):(\d\d(\.\d+)?)$/, '$1h$2m$3s');
  if (!/^\d[^:]*[a-z]$/i.test(spelled)) return untilDate(text, now);
  try {
    return duration(spelled, 'reset');
  } catch {
    return undefined;
  }
}

/** The ms that a `Retry-After` asks for. Some servers put the epoch time of their reset there. */
export function untilRetry(field: string | undefined, now: number): number | undefined {
  const whole = field && THOUSANDS.test(field) ? field.replaceAll(',', '') : field;
  return cautious(whole, Math.max, (text) => untilReset(text, now));
}
