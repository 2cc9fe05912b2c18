import { invalid, numberCheck, text } from '../checks.js';
import { type Checks, readOptions } from '../read-options.js';
import { now, TIME_NOISE, wentBack } from '../time/clock.js';
import { type Duration, positiveDuration } from '../time/duration.js';
import type { CalendarRule } from './calendar.js';
import { slack } from './cost.js';
import type { Policy } from './policy.js';

/** A rate: an amount that is allowed in each interval. */
export interface RateOptions {
  /** How much is allowed in each `interval`. */
  limit: number;
  interval: Duration;
  /** The part of a task's cost to count. Default `'calls'`. */
  unit?: string | undefined;
}

/** A built-in policy's options after checking. */
export interface Rule {
  limit: number;
  interval: number;
  unit?: string;
  burst?: number;
  initial?: number;
  align?: 'clock';
  calendar?: CalendarRule;
}

export type Kind =
  'slidingWindow' | 'weightedWindow' | 'fixedWindow' | 'calendarWindow' | 'tokenBucket' | 'spacing' | 'concurrency';

/** Stands for `limit: Infinity`, on which the arithmetic would give NaN. */
export const NO_LIMIT = 2 ** 52;

export const aboveZero = /* @__PURE__ */ numberCheck('a number above 0', (n) => n > 0);

export const rateChecks = { limit: aboveZero, interval: positiveDuration, unit: text };

/** Checks a factory's options. Those with no default are required. */
export function readRule(kind: Kind, options: unknown, checks: object, defaults: Partial<Rule> = {}): Rule {
  const rule = readOptions(options, checks as Checks<Rule>, `${kind} `, { ...defaults } as Rule);
  if (rule.limit === undefined) throw invalid(`${kind} limit`, 'a number above 0', undefined);
  if (rule.interval === undefined) throw invalid(`${kind} interval`, 'a duration such as "1s"', undefined);
  rule.limit = Math.min(rule.limit, NO_LIMIT);
  return rule;
}

/** Whoever holds a policy's charges that are not yet dated, and wakes the queues that wait for it. */
export interface Holder {
  readonly held: number;
  /** Dates the held charges whose deadline has come. */
  settle(now: number): void;
  changed(): void;
}

const SELF: unique symbol = /* @__PURE__ */ Symbol.for('paceline.policy');

/** The built-in policy itself, from behind any proxy and from any copy of the package. Nothing for a user's own. */
export function builtInOf(policy: unknown): BuiltInPolicy | undefined {
  return (policy as BuiltInPolicy | undefined)?.[SELF]?.();
}

function receiver(self: unknown, method: string): BuiltInPolicy {
  const policy = builtInOf(self);
  if (!policy) throw new TypeError(`${method}() was called without its policy: use () => policy.${method}()`);
  return policy;
}

/** The options, `remaining` and `update` of the built-in policies. Subclasses add arithmetic alone. */
export abstract class BuiltInPolicy implements Policy {
  readonly kind: Kind;
  /** The options that it was made with. */
  readonly original: Rule;
  rule: Rule;
  holder: Holder | undefined = undefined;
  /** A held charge counts in full and a dated one less and less, so dating one can shorten a wait. */
  declare readonly fades?: boolean;
  /** A function, since a proxy may wrap the objects that it hands out. */
  readonly [SELF] = (): BuiltInPolicy => this;
  /** The latest time that it has been told of. */
  protected seenAt = -Infinity;
  readonly #checks: object;

  constructor(kind: Kind, rule: Rule, checks: object) {
    this.kind = kind;
    this.original = this.rule = rule;
    this.#checks = checks;
  }

  /** Names the policy when it is printed. A tag also keeps Vue from making it reactive. */
  get [Symbol.toStringTag](): string {
    return this.kind;
  }

  /** The longest to wait without asking again. */
  get askAgainIn(): number | undefined {
    return undefined;
  }

  get unit(): string {
    return this.rule.unit ?? 'calls';
  }

  get limit(): number {
    return this.rule.limit < NO_LIMIT ? this.rule.limit : Infinity;
  }

  /** Tells it from other limits, whatever its `limit` and its updates. It is a part of the stored keys. */
  get identity(): string {
    const { align, interval } = this.original;
    return `${this.kind}${align ? '-utc' : ''}:${interval}:${(this as Policy).perTask ? '' : this.unit}`;
  }

  abstract waitFor(amount: number, now: number): number;
  abstract charge(amount: number, at: number): void;
  abstract get capacity(): number;
  /** How much is left at `now`, apart from held charges. Negative in debt. */
  abstract available(now: number): number;
  /** When its history stops mattering. */
  abstract spentUntil(): number;

  /** Moves its history this many ms into the past. */
  protected abstract rewind(ms: number): void;

  /** All that it remembers, as nested lists of numbers. paceline/sqlite stores this, so its layout is a stored format. */
  abstract history: unknown[];

  /** Readies a new one to be kept outside the process, where the time is the wall clock's and is now `at`. */
  prepareForStore?(at: number): void;

  /** The wall clock may have stepped back since its history was made. */
  resumeAt?(at: number): void;

  clone(): this {
    const copy = new (this.constructor as new (rule: Rule) => this)(this.rule);
    const deep = (value: unknown): unknown => (Array.isArray(value) ? value.map(deep) : value);
    copy.history = this.history.map(deep);
    return copy;
  }

  /** Forgets all charges. */
  abstract forget(now: number): void;

  /** Makes `available` give this much, up to its capacity. */
  setAvailable(amount: number, now: number): void {
    const change = Math.min(amount, this.capacity) - this.available(now);
    if (change > 0) this.giveBack(change, now);
    else if (change < 0) this.charge(-change, now);
  }

  /** An override keeps the times of the charges that remain. */
  protected giveBack(amount: number, now: number): void {
    const wanted = this.available(now) + amount;
    this.forget(now);
    if (this.available(now) > wanted) this.charge(this.available(now) - wanted, now);
  }

  /** The ms until all of it is back, if `held` were charged now. Undefined for a limit on what runs. */
  resetIn(held: number, now: number): number | undefined {
    const copy = this.clone();
    if (held > 0) copy.charge(held, now);
    return Math.ceil(copy.waitFor(Math.floor(this.capacity) || this.capacity, now));
  }

  /** Goes on from the history of another with its identity, under its own options. */
  inherit(other: BuiltInPolicy, now: number): void {
    const { rule } = this;
    this.follow(now);
    this.rule = other.rule;
    this.history = other.clone().history;
    this.adopt(rule, now);
  }

  /** Follows a clock that was swapped for an earlier one, as when fake timers end. Gives how far back it went. */
  follow(at: number): number {
    const gone = wentBack(this.seenAt, at);
    const back = gone > 0 ? gone + TIME_NOISE : 0;
    if (back > 0) this.rewind(back);
    this.seenAt = Math.max(at, this.seenAt - back);
    return back;
  }

  /** Takes on new options. An override first brings its state up to `now` under the old ones. */
  adopt(rule: Rule, _now: number): void {
    this.rule = rule;
  }

  freshAt(): number {
    const { rule, original } = this;
    // An updated policy never equals a new one from the same factory.
    const updated = rule !== original && Object.entries(rule).some(([name, v]) => original[name as keyof Rule] !== v);
    return updated ? Infinity : this.spentUntil();
  }

  remaining(): number {
    const policy = receiver(this, 'remaining');
    const left = Math.max(0, policy.available(policy.#catchUp()) - (policy.holder?.held ?? 0));
    const whole = Math.round(left);
    return policy.limit === Infinity ? Infinity : Math.abs(left - whole) <= slack(policy.limit) ? whole : left;
  }

  update(options: unknown): void {
    const policy = receiver(this, 'update');
    const rule = policy.readUpdate(options);
    if (rule.unit !== policy.rule.unit && rule.unit !== policy.unit) {
      throw new TypeError(`${policy.kind} unit cannot be updated: make a new policy`);
    }
    policy.adopt(rule, policy.#catchUp());
    policy.holder?.changed();
  }

  protected readUpdate(options: unknown): Rule {
    return readRule(this.kind, options, this.#checks, this.rule);
  }

  #catchUp(): number {
    const at = now();
    if (this.holder) this.holder.settle(at);
    else this.follow(at);
    return at;
  }
}
