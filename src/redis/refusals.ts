import type { Amounts } from '../policies/policy.js';
import type { Lane } from '../scheduler/lane.js';
import type { Scheduler } from '../scheduler/scheduler.js';
import type { Task } from '../scheduler/task.js';
import { until } from '../time/clock.js';
import type { Verdict } from './batch.js';

/** Where the wait is not known, as for another process's slot, Redis is asked at pauses that double between these. */
const FIRST_POLL = 2;
const LONGEST_POLL = 100;

interface Refusal {
  /** When to ask again, and when the wait is expected to end. */
  until: number;
  endsAt: number;
  why: Verdict['why'];
  cost: Amounts;
  /** The next pause, should the next wait not be known. */
  poll: number;
  /** Set for a key's refusal. */
  lane: Lane | undefined;
}

export function sameCost(a: Amounts, b: Amounts): boolean {
  return a === b || Object.keys({ ...a, ...b }).every((unit) => a[unit] === b[unit]);
}

/** The latest refusal of each key, and of the queue (`undefined`). While it stands, Redis is not asked again. */
export class Refusals {
  readonly #owner: Scheduler;
  readonly #byKey = new Map<string | undefined, Refusal>();
  /** Where room was freed since the last question left. Its answer cannot know of that. */
  readonly #freed = new Set<string | undefined>();

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  pollOf(key: string | undefined): number {
    return this.#byKey.get(key)?.poll ?? FIRST_POLL;
  }

  /** `lane` is given if it is the key that was refused. */
  add(lane: Lane | undefined, cost: Amounts, { why, wait, askIn }: Omit<Verdict, 'byQueue'>, now: number): void {
    const poll = why === 'limit' || why === 'hold' ? FIRST_POLL : Math.min(2 * this.pollOf(lane?.key), LONGEST_POLL);
    this.#byKey.set(lane?.key, { until: now + askIn, endsAt: now + wait, why, cost, poll, lane });
    if (this.#freed.has(lane?.key)) this.#lift(lane?.key);
    if (why !== 'hold') for (const budget of (lane ?? this.#owner.gate).budgets) budget.limiting = true;
  }

  /** True if there was one, and so a place in Redis's line. */
  delete(key: string | undefined): boolean {
    return this.#byKey.delete(key);
  }

  /** Makes the scheduler wait, if a refusal stands for the task. */
  enforce(task: Task, now: number): boolean {
    const refusal = this.#standing(task.key, task, now) ?? this.#standing(undefined, task, now);
    const { turnstile } = this.#owner;
    if (refusal?.lane) turnstile.block(task.lane, refusal.until, refusal.why !== 'slot');
    else if (refusal) turnstile.stall(refusal.until, refusal.why !== 'slot');
    return refusal !== undefined;
  }

  knownWait(task: Task, now: number): number {
    const waits = [task.key, undefined].map((key) => this.#standing(key, task, now));
    return Math.max(...waits.map((refusal) => (refusal && refusal.why !== 'slot' ? until(refusal.endsAt, now) : 0)));
  }

  /** A question leaves, with all the news so far. */
  asking(): void {
    this.#freed.clear();
  }

  /** A task of this key gave something back, so it is worth asking again. */
  roomFreed(key: string | undefined): void {
    for (const each of [key, undefined]) {
      this.#freed.add(each);
      this.#lift(each);
    }
  }

  #lift(key: string | undefined): void {
    const refusal = this.#byKey.get(key);
    if (!refusal || refusal.why === 'hold') return;
    refusal.until = -Infinity;
    if (refusal.lane) this.#owner.turnstile.unblock(refusal.lane);
  }

  liftAll(): void {
    for (const key of this.#byKey.keys()) this.#lift(key);
  }

  #standing(key: string | undefined, task: Task, now: number): Refusal | undefined {
    const refusal = this.#byKey.get(key);
    const applies = refusal && (refusal.why === 'hold' || sameCost(refusal.cost, task.spec.cost));
    return applies && until(refusal.until, now) > 0 ? refusal : undefined;
  }
}
