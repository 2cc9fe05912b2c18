import { DECIMAL, invalid, show } from '../checks.js';

/** Milliseconds, or text such as `'250ms'`, `'1.5s'`, `'1h30m'`, `'10 seconds'` or `'hour'`. */
export type Duration = number | string;

const UNITS: readonly [RegExp, number][] = [
  [/^(ms|msecs?|millis|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, 1000],
  [/^(m|mins?|minutes?)$/i, 60_000],
  [/^(h|hrs?|hours?)$/i, 3_600_000],
  [/^(d|days?)$/i, 86_400_000],
  [/^(w|wks?|weeks?)$/i, 604_800_000],
];

/** The ms in a text, or the reason why it has none. */
function parse(input: string): number | string {
  if (/\d,\d/.test(input)) return 'a comma may mark decimals or thousands';
  if (input.startsWith('-')) return 'it is negative';
  if (DECIMAL.test(input)) return Number(input);
  const parts = /^[a-z]+[a-rt-z]$/i.test(input) ? `1${input}` : input;
  const part = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+),?\s*/iy;
  let total = 0;
  let previous = Infinity;
  do {
    const [, count, unit] = part.exec(parts) ?? [];
    if (!unit) return 'each part needs a number and a unit';
    if (unit === 'M') return '"M" may mean minutes or months';
    if (/^(mos?|months?|y|yrs?|years?)$/i.test(unit))
      return 'months and years vary in length, so use days, or calendarWindow';
    const size = UNITS.find(([names]) => names.test(unit))?.[1];
    if (!size) return `${show(unit)} is not a unit`;
    if (size >= previous) return 'units must go from large to small';
    previous = size;
    total += Number(count) * size;
  } while (part.lastIndex < parts.length);
  // 1.1 * 1000 is not 1100 in floating point.
  return Number(total.toPrecision(15));
}

/** Checks a duration that may be `Infinity`, and returns its ms. */
export function durationOrForever(value: unknown, name: string): number {
  const takes = 'a duration such as 250, "1.5s" or "5m"';
  if (typeof value !== 'number' && typeof value !== 'string') throw invalid(name, takes, value);
  const ms = typeof value === 'string' ? parse(value.trim()) : value;
  if (typeof ms === 'string') throw new RangeError(`${invalid(name, takes, value).message}: ${ms}`);
  if (!(ms >= 0)) throw invalid(name, 'a duration of 0 or more', value, RangeError);
  return ms;
}

/** Checks a finite duration, and returns its ms. */
export function duration(value: unknown, name: string): number {
  const ms = durationOrForever(value, name);
  if (ms === Infinity) throw invalid(name, 'a finite duration', value, RangeError);
  return ms;
}

/** Checks a finite duration above 0, and returns its ms. */
export function positiveDuration(value: unknown, name: string): number {
  const ms = duration(value, name);
  if (ms === 0) throw invalid(name, 'a duration above 0', value, RangeError);
  return ms;
}

/** Checks the wait until some time, and returns its ms. If that time has passed, the wait is over. */
export function durationOrPassed(value: unknown, name: string): number {
  return duration(Number.isFinite(value) ? Math.max(0, value as number) : value, name);
}
