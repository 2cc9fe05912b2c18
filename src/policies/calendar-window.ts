import { invalid, numberCheck, text, wholeFrom } from '../checks.js';
import { type Checks, readOptions } from '../read-options.js';
import { aboveZero, NO_LIMIT, type Rule } from './built-in.js';
import { type Calendar, type CalendarRule, calendarOf, LENGTHS } from './calendar.js';
import { FixedWindow } from './fixed-window.js';
import type { AdjustablePolicy } from './policy.js';

/** The options of `calendarWindow`. */
export interface CalendarWindowOptions {
  /** How much is allowed in each period. */
  limit: number;
  per: 'day' | 'week' | 'month';
  /** An IANA zone, such as `'America/Los_Angeles'`, at whose midnight a period begins. Default `'UTC'`. */
  timeZone?: string | undefined;
  /** The day of the month, where a shorter month uses its last, or of the week from 1 for Monday. Default 1. */
  startsOn?: number | undefined;
  /** The part of a task's cost to count. Default `'calls'`. */
  unit?: string | undefined;
}

/** At the size of an epoch in ms, a double resolves about a quarter of a microsecond. */
const NOISE = 0.001;
const LAST_DAYS = { day: 1, week: 7, month: 31 };

function per(value: unknown, name: string): CalendarRule['per'] {
  if (typeof value === 'string' && Object.hasOwn(LENGTHS, value)) return value as CalendarRule['per'];
  throw invalid(name, '"day", "week" or "month"', value);
}

/** `Intl` also takes abbreviations, each for one of the zones that use it: 'BST' is Dhaka there. */
function isKnownZone(calendar: CalendarRule): boolean {
  try {
    calendarOf(calendar);
  } catch {
    return false;
  }
  return !/^(?!UTC|GMT)[a-z]{1,3}$/i.test(calendar.timeZone);
}

function readCalendarRule(options: unknown, before?: Rule): Rule {
  const checks = { limit: aboveZero, per, timeZone: text, startsOn: wholeFrom(1), unit: text };
  const given = readOptions(options, checks as Checks<CalendarRule & Pick<Rule, 'limit' | 'unit'>>, 'calendarWindow ');
  const { limit, unit, ...rest } = {
    timeZone: 'UTC',
    startsOn: 1,
    ...before?.calendar,
    limit: before?.limit,
    unit: before?.unit,
    ...given,
  };
  const calendar = { ...rest, per: per(rest.per, 'calendarWindow per') };
  const last = LAST_DAYS[calendar.per];
  numberCheck(`at most ${last} for a ${calendar.per}`, (day) => day <= last)(
    calendar.startsOn,
    'calendarWindow startsOn',
  );
  if (!isKnownZone(calendar)) {
    throw invalid(
      'calendarWindow timeZone',
      'an IANA zone such as "America/Los_Angeles"',
      calendar.timeZone,
      RangeError,
    );
  }
  const isSame = before?.calendar && calendarOf(before.calendar) === calendarOf(calendar);
  return {
    limit: Math.min(aboveZero(limit, 'calendarWindow limit'), NO_LIMIT),
    interval: LENGTHS[calendar.per],
    align: 'clock',
    calendar: isSame ? (before.calendar as CalendarRule) : calendar,
    ...(unit !== undefined && { unit }),
  };
}

/** A fixed window on the clock, whose windows differ in length. */
class CalendarWindow extends FixedWindow {
  #calendar: Calendar;

  constructor(rule: Rule) {
    super(rule, 'calendarWindow');
    this.#calendar = calendarOf(rule.calendar as CalendarRule);
  }

  override get identity(): string {
    return super.identity.replace('-utc', `-${calendarOf(this.original.calendar as CalendarRule).id}`);
  }

  /** Under another calendar, the period that is open now takes over what the open one has spent. */
  override adopt(rule: Rule, now: number): void {
    const calendar = calendarOf(rule.calendar as CalendarRule);
    const isMoved = calendar !== this.#calendar;
    // What a period that has ended leaves to the next is worked out under the old one.
    if (isMoved) this.charge(0, now);
    super.adopt(rule, now);
    this.#calendar = calendar;
    if (isMoved) this.reopenAt(now);
  }

  protected override readUpdate(options: unknown): Rule {
    return readCalendarRule(options, this.rule);
  }

  protected override startFor(at: number, later = 0): number {
    return this.#calendar.startOf(this.#indexAt(at) + later) - this.utcOffset;
  }

  protected override windowsBetween(from: number, to: number): number {
    return this.#indexAt(to) - this.#indexAt(from);
  }

  #indexAt(time: number): number {
    return this.#calendar.indexAt(time + this.utcOffset + NOISE);
  }
}

/**
 * At most `limit` in each calendar day, week or month of a time zone, for quotas that reset at midnight there. It goes by
 * the wall clock, and is right on days of 23 or 25 hours.
 *
 * @example
 * calendarWindow({ limit: 10_000, per: 'day', timeZone: 'America/Los_Angeles' });
 */
export function calendarWindow(options: CalendarWindowOptions): AdjustablePolicy<CalendarWindowOptions> {
  return new CalendarWindow(readCalendarRule(options));
}
