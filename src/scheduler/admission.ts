import { WaitTimeoutError } from '../errors.js';
import { Alarm } from '../time/agenda.js';
import { now } from '../time/clock.js';
import { checkUnits } from './affordability.js';
import { keepCaller } from './caller.js';
import { eventOf } from './outcomes.js';
import { enforceBounds } from './overflow.js';
import type { Scheduler } from './scheduler.js';
import { watch } from './signals.js';
import { type Spec, Task } from './task.js';

/** A task's way in: it is refused, starts at once, or waits within the bounds and for no longer than `maxWait`. */
export class Admission {
  readonly #owner: Scheduler;
  /** Tasks whose `maxWait` ends this instant. They still start if their turn has come at the same instant. */
  #lastChance: Task[] = [];

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  /** Throws, leaving the queue as it was, if `perKey` does or a unit is unknown. */
  create(fn: Task['fn'], spec: Spec): Task {
    const { lanes } = this.#owner;
    const at = now();
    const lane = lanes.open(spec.key, at);
    try {
      checkUnits(lane, spec.cost);
    } catch (error) {
      lanes.rest(lane);
      throw error;
    }
    if (spec.gap > 0) lane.lastFinish ??= -Infinity;
    return new Task(fn, spec, lane, at);
  }

  /** Throws as `create` does. Any other trouble rejects the task. */
  push(fn: Task['fn'], spec: Spec): Task {
    const owner = this.#owner;
    const task = this.create(fn, spec);
    owner.status.room?.placeTaken();
    if (owner.dropIfDoomed(task)) return task;
    if (spec.signal) watch(spec.signal, task);
    try {
      if (owner.startAtOnce(task)) return task;
      owner.backlog.add(task, task.since + spec.delay);
    } catch (error) {
      owner.abort([task], error);
      return task;
    }
    owner.pump(task);
    return task;
  }

  /** The newcomer has had its chance to start inside its push. */
  keep(task: Task): void {
    const owner = this.#owner;
    const { settings, emitter } = owner;
    if (!task.isWaiting || task.failures > 0) return;
    keepCaller(task);
    const maxWait = task.spec.maxWait ?? settings.maxWait;
    if (maxWait < Infinity && !this.#limitWait(task, maxWait)) return;
    enforceBounds(owner, task);
    if (!emitter.heard.delayed || !task.isWaiting) return;
    owner.status.becomeBusy();
    emitter.emit('delayed', eventOf(task));
  }

  /** Called when all that can start has started. */
  expireOverdue(): void {
    if (this.#lastChance.length === 0 || this.#owner.remote?.isAsking) return;
    const tasks = this.#lastChance;
    this.#lastChance = [];
    for (const task of tasks) this.#expire(task);
  }

  /** False if the task will not wait at all. */
  #limitWait(task: Task, maxWait: number): boolean {
    const deadline = task.since + task.spec.delay + maxWait;
    if (deadline === task.since) {
      this.#lastChance.push(task);
      return false;
    }
    const ring = (at: number): void => {
      // Timers count whole ms, so less than that is not late.
      if (maxWait === 0 || at - deadline < 1) this.#lastChance.push(task);
      else this.#expire(task);
    };
    task.extend().deadline = this.#owner.agenda.set(new Alarm(ring), deadline);
    return true;
  }

  #expire(task: Task): void {
    if (!task.isWaiting || task.failures > 0) return;
    const owner = this.#owner;
    const at = now();
    let wait = owner.remote?.knownWait(task, at) ?? 0;
    try {
      wait = Math.max(wait, owner.turnstile.waitFor(task, at));
    } catch (error) {
      owner.faultSoon(error);
    }
    const maxWait = task.spec.maxWait ?? owner.settings.maxWait;
    const retryAfterMs = wait > 0 && wait < Infinity ? wait : undefined;
    owner.abort([task], new WaitTimeoutError(`The task could not start within ${maxWait} ms`, { retryAfterMs }));
  }
}
