// Where the days, weeks and months of a time zone begin.

export const DAY = 86_400_000;
/** The mean length of each period: 1, 7 and 30.436875 days. A bundler would keep a product that nothing uses. */
export const LENGTHS = { day: 86_400_000, week: 604_800_000, month: 2_629_746_000 };
/** `Intl` cannot say much of later times, and nobody waits for them. */
const LAST_TIME = 2e14;
/** No zone is further from UTC than 16 hours. */
const WIDEST_OFFSET = 57_600_000;

/** The options of a calendar, after checking. */
export interface CalendarRule {
  per: keyof typeof LENGTHS;
  timeZone: string;
  startsOn: number;
}

/** Numbers the periods of one calendar, from the one around the start of 1970. All times are epoch ms. */
export class Calendar {
  readonly #rule: CalendarRule;
  readonly #format: Intl.DateTimeFormat;
  readonly #starts = new Map<number, number>();

  /** Throws a `RangeError` on an unknown zone. */
  constructor(rule: CalendarRule) {
    this.#rule = rule;
    const part = 'numeric';
    this.#format = new Intl.DateTimeFormat('en-US', { timeZone: rule.timeZone, year: part, month: part, day: part });
  }

  /**
   * When the calendar's periods began in one winter and one summer. All names of one zone agree on that, in any
   * runtime.
   */
  get id(): string {
    return [0, 6].map((month) => this.startOf(this.indexAt(Date.UTC(2025, month, 15))) / 60_000).join('-');
  }

  indexAt(time: number): number {
    let index = Math.floor(time / LENGTHS[this.#rule.per]);
    while (this.startOf(index + 1) <= time) index++;
    while (this.startOf(index) > time) index--;
    return index;
  }

  startOf(index: number): number {
    const roughly = index * LENGTHS[this.#rule.per];
    if (Math.abs(roughly) > LAST_TIME) return roughly;
    const start = this.#starts.get(index) ?? this.#firstMomentOf(this.#firstDayOf(index));
    if (this.#starts.size > 64) this.#starts.clear();
    this.#starts.set(index, start);
    return start;
  }

  /** As its midnight in UTC. */
  #firstDayOf(index: number): number {
    const { per, startsOn } = this.#rule;
    if (per === 'day') return index * DAY;
    // 1970 began on a Thursday.
    if (per === 'week') return (7 * index + startsOn - 4) * DAY;
    return Math.min(Date.UTC(1970, index, startsOn), Date.UTC(1970, index + 1, 0));
  }

  /** Found by search, so that a midnight which does not exist, or comes twice, needs no rule of its own. */
  #firstMomentOf(day: number): number {
    let [before, within] = [day - WIDEST_OFFSET, day + WIDEST_OFFSET];
    while (within - before > 60_000) {
      const middle = 60_000 * Math.floor((before + within) / 120_000);
      if (this.#dayAt(middle) < day) before = middle;
      else within = middle;
    }
    return within;
  }

  #dayAt(time: number): number {
    const parts = Object.fromEntries(this.#format.formatToParts(time).map(({ type, value }) => [type, Number(value)]));
    return Date.UTC(parts.year, parts.month - 1, parts.day);
  }
}

const calendars = /* @__PURE__ */ new Map<string, Calendar>();

/** One for each rule, since a formatter is too costly to make for every key. */
export function calendarOf({ per, timeZone, startsOn }: CalendarRule): Calendar {
  const name = `${per} ${startsOn} ${timeZone.toLowerCase()}`;
  const calendar = calendars.get(name) ?? new Calendar({ per, timeZone, startsOn });
  calendars.set(name, calendar);
  return calendar;
}
