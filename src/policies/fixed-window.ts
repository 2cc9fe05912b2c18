import { invalid } from '../checks.js';
import { now as present, TIME_NOISE, until } from '../time/clock.js';
import { BuiltInPolicy, type Kind, type RateOptions, type Rule, rateChecks, readRule } from './built-in.js';
import { DAY } from './calendar.js';
import { slack } from './cost.js';
import type { AdjustablePolicy } from './policy.js';

/** The options of `fixedWindow`. */
export interface FixedWindowOptions extends RateOptions {
  /** `'clock'` puts the windows on UTC boundaries, such as whole minutes. */
  align?: 'clock' | undefined;
}

const HOUR = 3_600_000;

function align(value: unknown, name: string): 'clock' {
  if (value !== 'clock') throw invalid(name, '"clock"', value);
  return value;
}

/** UTC minus the monotonic clock. `Date` is read first and cut to whole ms, so boundaries err on the late side. */
function utcOffset(): number {
  return Date.now() - present();
}

export class FixedWindow extends BuiltInPolicy {
  #start = -Infinity;
  #used = 0;
  /** What the last window to open allows: the limit, plus a carried fraction or minus carried debt. */
  #allowance = 0;
  /** The overspend that a lowered limit caused, which is not owed. */
  #forgiven = 0;
  protected utcOffset: number;

  constructor(rule: Rule, kind: Kind = 'fixedWindow') {
    super(kind, rule, { ...rateChecks, align });
    this.utcOffset = rule.align ? utcOffset() : 0;
  }

  get capacity(): number {
    return Math.max(this.rule.limit, 1);
  }

  /** The wall clock goes on while a machine sleeps, and a timer does not. */
  override get askAgainIn(): number | undefined {
    const { align, interval } = this.rule;
    return align && interval >= HOUR ? (this.rule.calendar ? HOUR : interval / 24) : undefined;
  }

  override follow(at: number): number {
    const back = super.follow(at);
    const drift = this.rule.align ? utcOffset() - this.utcOffset : 0;
    // A reading errs only low, and by more than a ms only if the process was paused in the middle of it.
    if (drift > 1 || (drift < -2 && utcOffset() - this.utcOffset < -2)) {
      this.utcOffset += drift;
      this.#start -= drift;
      this.resumeAt(at);
    }
    return back;
  }

  waitFor(amount: number, now: number): number {
    const { limit } = this.rule;
    const needed = amount - slack(limit);
    if (needed <= this.available(now)) return 0;
    const skipped = Math.max(0, this.#skippedBy(now), Math.ceil((needed - this.#carry()) / limit) - 1);
    return needed <= this.#allowanceAfter(skipped) ? until(this.#end(skipped), now) : Infinity;
  }

  charge(amount: number, at: number): void {
    if (this.#skippedBy(at) >= 0) {
      this.#allowance = this.available(at);
      this.#used = this.#forgiven = 0;
      this.#start = this.startFor(at);
    }
    this.#used += amount;
  }

  adjust(change: number, chargedAt: number, now: number): void {
    const stillCounts = chargedAt >= this.#start - TIME_NOISE && (this.#skippedBy(now) < 0 || this.#carry() < 0);
    if (stillCounts || (change < 0 && chargedAt >= this.#start && this.rule.limit < 1)) {
      this.#used = Math.max(0, this.#used + change);
    } else if (change > 0) this.charge(change, now);
  }

  get history(): number[] {
    return [this.#start, this.#used, this.#allowance, this.#forgiven, this.utcOffset];
  }

  set history(history: number[]) {
    [this.#start, this.#used, this.#allowance, this.#forgiven, this.utcOffset] = history;
  }

  override prepareForStore(): void {
    this.utcOffset = 0;
  }

  available(now: number): number {
    const skipped = this.#skippedBy(now);
    return skipped < 0 ? this.#allowance - this.#used : this.#allowanceAfter(skipped);
  }

  /** After a step back, the window that was open stays so. Far ahead, it would stop everything for long. */
  override resumeAt(at: number): void {
    if (this.rule.align && this.#start > at + Math.min(this.rule.interval, DAY)) this.reopenAt(at);
  }

  forget(): void {
    this.history = [-Infinity, 0, 0, 0, this.utcOffset];
  }

  /** The open window keeps its start. */
  protected override giveBack(amount: number, now: number): void {
    this.charge(0, now);
    this.#allowance += amount;
  }

  /** On the clock, even an unused window has an end. */
  override resetIn(held: number, now: number): number {
    const untilEnd = this.rule.align ? Math.ceil(until(this.startFor(now, 1), now)) : 0;
    return Math.max(untilEnd, super.resetIn(held, now) as number);
  }

  /** The window around `at` takes over what the last one has spent. */
  protected reopenAt(at: number): void {
    this.#start = this.startFor(at);
  }

  protected rewind(ms: number): void {
    this.#start -= ms;
    // An aligned window's UTC time is lost with the old clock, so the window that is open now takes over what was
    // spent.
    if (!this.rule.align) return;
    this.utcOffset = utcOffset();
    if (this.#start > -Infinity) this.#start = this.startFor(this.#start);
  }

  spentUntil(): number {
    const { limit } = this.rule;
    const carry = this.#carry();
    if (carry === 0 && limit >= 1) return this.#end();
    return this.#end(Math.max(1, Math.ceil((this.capacity - carry) / limit)));
  }

  override adopt(rule: Rule, now: number): void {
    const debt = Math.min(0, this.#carry());
    if (this.#skippedBy(now) < 0) this.#allowance += Math.max(rule.limit, 1) - this.capacity;
    this.#forgiven = Math.max(0, this.#used - this.#allowance + debt);
    if (rule.align && !this.rule.align) this.utcOffset = utcOffset();
    this.rule = rule;
  }

  /** The start of the window that a charge at `at` would open, or of the one so many `later`. */
  protected startFor(at: number, later = 0): number {
    const { align, interval } = this.rule;
    if (!align) return at + later * interval;
    // The offset is reduced first: at the size of an epoch, a double has too few digits left for fractions of a ms.
    const phase = this.utcOffset % interval;
    return Math.floor((at + phase + TIME_NOISE) / interval) * interval - phase + later * interval;
  }

  protected windowsBetween(from: number, to: number): number {
    return Math.floor((to - this.startFor(from, 1) + TIME_NOISE) / this.rule.interval) + 1;
  }

  /** The end of the last window to open, or of the one so many `later`. */
  #end(later = 0): number {
    return this.#start === -Infinity ? this.#start : this.startFor(this.#start, later + 1);
  }

  /** How many whole windows have passed unused since the last one ended; negative while it is open. */
  #skippedBy(now: number): number {
    return this.#start === -Infinity ? Infinity : this.windowsBetween(this.#start, now) - 1;
  }

  /** What the last window passes on: its debt, or the unused fraction of a fractional limit. */
  #carry(): number {
    const left = this.#allowance - this.#used;
    if (left < 0) return Math.min(0, left + this.#forgiven);
    if (Number.isInteger(this.rule.limit)) return 0;
    return Math.min(left, Math.max(0, this.#allowance - Math.floor(this.#allowance + slack(this.rule.limit))));
  }

  #allowanceAfter(skipped: number): number {
    const limit = this.rule.limit;
    const saved = this.#carry() + skipped * limit;
    // A fraction lapses once a window that could have used it goes by.
    const keepsFraction = limit < 1 ? saved < 1 - slack(limit) : skipped === 0;
    return keepsFraction ? saved + limit : Math.min(saved + limit, this.capacity);
  }
}

/**
 * At most `limit` in each window. A window opens with the first charge after the last one ended, or on UTC boundaries
 * with `align: 'clock'`. A fractional limit carries its fraction to the next window. Across the edge of two windows,
 * twice the limit can start almost at once.
 *
 * @example
 * fixedWindow({ limit: 5000, interval: '1h', align: 'clock' });
 */
export function fixedWindow(options: FixedWindowOptions): AdjustablePolicy<FixedWindowOptions> {
  return new FixedWindow(readRule('fixedWindow', options, { ...rateChecks, align }));
}
