import type { Budget } from '../policies/budget.js';
import { Alarm } from '../time/agenda.js';
import { until } from '../time/clock.js';
import type { Gate } from './gate.js';
import type { Lane } from './lane.js';
import type { Scheduler } from './scheduler.js';
import { Seats } from './seats.js';
import type { Task } from './task.js';

/** Asks a task's limits whether it may start, and arranges to ask again when they say no. Charges nothing. */
export class Turnstile {
  readonly #owner: Scheduler;
  readonly #seats: Seats;
  /** Of the last question: the budget with the longest wait, and whether a rate limit or hold was in the way. */
  #blocker: Budget | undefined;
  #throttling = false;
  #throttledLanes = 0;
  #queueThrottled = false;

  constructor(owner: Scheduler) {
    this.#owner = owner;
    this.#seats = new Seats(
      (lane) => this.unblock(lane),
      () => owner.pumpSoon(),
    );
    // Every alarm is followed by a pump, which is all that this one is for.
    owner.gate.alarm = new Alarm(() => {});
  }

  get isThrottled(): boolean {
    return this.#queueThrottled || this.#throttledLanes > 0;
  }

  /** The ms until both of the task's gates let it through; `Infinity` if that takes a release. */
  waitFor(task: Task, now: number): number {
    return Math.max(this.#laneWait(task, now), this.#gateWait(this.#owner.gate, undefined, task, now));
  }

  /** Asked before any key is, so that a held queue stands in no line. */
  passesHold(now: number): boolean {
    const { heldUntil } = this.#owner.gate;
    if (until(heldUntil, now) === 0) return true;
    this.stall(heldUntil, true);
    return false;
  }

  /** If the task's key must wait, blocks the key, so that it holds up no other. */
  passesKey(task: Task, now: number): boolean {
    const wait = this.#laneWait(task, now);
    if (wait === 0) return true;
    const { lane } = task;
    if (this.#blocker) this.#seats.takeForKey(this.#blocker, task);
    else this.#seats.leave(lane);
    // Behind another key, it is woken by that key's leaving, not by the clock.
    const isBehind = lane.seat !== undefined && lane.seat.lanes.first !== lane;
    this.block(lane, isBehind ? Infinity : now + wait, this.#throttling);
    return false;
  }

  /** If the queue's limits say wait, the task keeps its turn, and nothing starts. */
  passesQueue(task: Task, now: number): boolean {
    const wait = this.#gateWait(this.#owner.gate, undefined, task, now);
    if (wait === 0) return true;
    this.stall(this.#blocker ? this.#seats.takeForQueue(this.#blocker, wait, now) : now + wait, this.#throttling);
    return false;
  }

  /** Nothing starts before `time`, or a release. */
  stall(time: number, throttling: boolean): void {
    this.#queueThrottled = throttling;
    this.#owner.agenda.set(this.#owner.gate.alarm as Alarm, time);
  }

  block(lane: Lane, time: number, throttling: boolean): void {
    this.#setBlocked(lane, throttling ? 'throttle' : 'other');
    if (time === Infinity) return;
    lane.alarm ??= new Alarm(() => this.unblock(lane));
    this.#owner.agenda.set(lane.alarm, time);
  }

  /** Something changed for the lane: its first task is asked again in its turn. */
  unblock(lane: Lane): void {
    if (!lane.blocked) return;
    this.#setBlocked(lane, undefined);
    this.#owner.agenda.cancel(lane.alarm);
    if (lane.seat?.lanes.first === lane) this.#seats.doubt(lane.seat);
  }

  /** The lane no longer waits for what it waited for. */
  withdraw(lane: Lane): void {
    this.unblock(lane);
    this.#seats.leave(lane);
  }

  /** A task of the lane starts. */
  served(lane: Lane): void {
    this.#seats.served(lane);
  }

  /** The queue stopped starting tasks or has other limits, so it gives up its turns on shared budgets. */
  standAside(): void {
    this.#seats.wakeAll();
  }

  /** Forgets the queue's last refusal: it is renewed in this round if it still holds. */
  beginRound(): void {
    this.#queueThrottled = false;
    this.#owner.agenda.cancel(this.#owner.gate.alarm);
    this.#seats.beginRound();
  }

  endRound(): void {
    this.#seats.endRound();
  }

  #setBlocked(lane: Lane, blocked: Lane['blocked']): void {
    this.#throttledLanes += Number(blocked === 'throttle') - Number(lane.blocked === 'throttle');
    lane.blocked = blocked;
    try {
      this.#owner.store[blocked ? 'block' : 'unblock'](lane.key);
    } catch (error) {
      this.#owner.faultSoon(error);
    }
  }

  #laneWait(task: Task, now: number): number {
    const { lane, spec } = task;
    if (spec.gap > 0) {
      const from = lane.stats.running > 0 ? Infinity : Math.max(task.since, lane.lastFinish ?? -Infinity);
      const wait = until(from + spec.gap, now);
      this.#blocker = undefined;
      this.#throttling = false;
      if (wait > 0) return wait;
    }
    return this.#gateWait(lane, lane, task, now);
  }

  #gateWait(gate: Gate, lane: Lane | undefined, task: Task, now: number): number {
    this.#blocker = undefined;
    if (gate.heldUntil !== 0) {
      const held = until(gate.heldUntil, now);
      this.#throttling = true;
      if (held > 0) return held;
      gate.heldUntil = 0;
    }
    return gate.local.length > 0 && this.#owner.settings.enabled ? this.#limitsWait(gate.local, lane, task, now) : 0;
  }

  #limitsWait(budgets: readonly Budget[], lane: Lane | undefined, task: Task, now: number): number {
    const { cost, priority } = task.spec;
    let longest = 0;
    let contested: Budget | undefined;
    this.#throttling = false;
    for (const budget of budgets) {
      const amount = budget.amountOf(cost);
      if (amount === 0) continue;
      const wait = budget.waitFor(amount, now, task.spec);
      if (wait === 0 && (budget.users === 1 || !this.#seats.isBehind(budget, lane, priority))) continue;
      budget.limiting = true;
      this.#throttling ||= !budget.policy.release || (wait > 0 && wait < Infinity);
      if (wait === 0) contested ??= budget;
      else if (wait > longest) {
        longest = wait;
        this.#blocker = budget;
      }
    }
    if (longest > 0 || !contested) return longest;
    this.#blocker = contested;
    return Infinity;
  }
}
