import { MemoryStore } from '../store/memory-store.js';
import type { TaskStore } from '../store/task-store.js';
import { Agenda } from '../time/agenda.js';
import { now } from '../time/clock.js';
import { Admission } from './admission.js';
import { tooCostly } from './affordability.js';
import { Backlog } from './backlog.js';
import { Emitter } from './emitter.js';
import { Gate } from './gate.js';
import { Lane, noStats } from './lane.js';
import { Lanes } from './lanes.js';
import { Outcomes } from './outcomes.js';
import type { Remote } from './remote.js';
import { Runner } from './runner.js';
import { Settings } from './settings.js';
import { Status } from './status.js';
import type { Task } from './task.js';
import { Turnstile } from './turnstile.js';

/** How deep tasks may start one another from inside `push`. Deeper ones are left to the loop, which spares the stack. */
const MAX_NESTING = 64;

/**
 * Decides what starts when. Whatever changes the state ends with `pump`, the one loop that starts tasks and announces
 * transitions. User code runs inside that loop and may call back in, so a nested pump only asks for another round.
 */
export class Scheduler {
  readonly settings = new Settings();
  readonly stats = noStats();
  readonly emitter = new Emitter();
  readonly agenda = new Agenda(() => this.pump());
  /** The limits on all tasks. */
  readonly gate: Gate = new Gate(this);
  readonly lanes: Lanes = new Lanes(this);
  readonly admission: Admission = new Admission(this);
  readonly backlog: Backlog = new Backlog(this);
  readonly turnstile: Turnstile = new Turnstile(this);
  readonly runner: Runner = new Runner(this);
  readonly outcomes: Outcomes = new Outcomes(this);
  readonly status: Status = new Status(this);
  readonly store: TaskStore<Task>;
  remote: Remote | undefined = undefined;
  #pumping = false;
  #changed = false;
  #pumpIsDue = false;
  #frozen = 0;
  #nesting = 0;

  constructor(store: TaskStore<Task> = new MemoryStore()) {
    this.store = store;
  }

  get hasFreeSlot(): boolean {
    const { paused, enabled, concurrency } = this.settings;
    return !paused && (this.stats.running < concurrency || !enabled);
  }

  /** Starts what can start. A `newcomer` that cannot is then held to the bounds, before anything is announced. */
  pump(newcomer?: Task): void {
    this.#changed = true;
    if (this.#pumping || this.#frozen > 0) {
      if (newcomer) this.admission.keep(newcomer);
      return;
    }
    this.#pumping = true;
    for (let first = newcomer; this.#changed; first = undefined) {
      this.#changed = false;
      this.#startAll();
      if (first) this.admission.keep(first);
      if (!this.#changed) this.admission.expireOverdue();
      if (!this.#changed) this.status.announce();
    }
    this.#pumping = false;
    this.agenda.arm();
  }

  /** For news from a shared budget, which may be in the middle of another queue's bookkeeping. */
  pumpSoon(): void {
    this.#changed = true;
    if (this.#pumping || this.#pumpIsDue) return;
    this.#pumpIsDue = true;
    void Promise.resolve().then(() => {
      this.#pumpIsDue = false;
      if (this.#changed) this.pump();
    });
  }

  /** Until the matching `thaw`, nothing starts. The caller pumps afterwards. */
  freeze(): void {
    this.#frozen++;
  }

  thaw(): void {
    this.#frozen--;
  }

  /** Starts a new task without storing it, if nothing is ahead of it and its limits allow. Throws if a policy does. */
  startAtOnce(task: Task): boolean {
    if (!this.hasFreeSlot || task.lane.ready > 0 || task.spec.delay > 0) return false;
    if (this.#frozen > 0 || this.#nesting >= MAX_NESTING || (this.remote && this.settings.enabled)) return false;
    const at = task.since;
    if (this.agenda.isDue(at) || this.store.peek() || this.turnstile.waitFor(task, at) > 0) return false;
    this.#nesting++;
    this.runner.start(task, at);
    this.#nesting--;
    this.pump();
    return true;
  }

  /** Rejects tasks, wherever they are. Nothing starts until all of them are gone. */
  abort(tasks: readonly Task[], reason: unknown): void {
    this.freeze();
    for (const task of tasks) {
      if (typeof task.state === 'object') this.runner.abort(task.state, reason);
      else if (task.state !== 'settled') {
        if (task.isWaiting) this.backlog.remove(task, false);
        this.lanes.rest(task.lane);
        this.outcomes.rejected(task, reason);
      }
    }
    this.thaw();
    this.pump();
  }

  /** Why the task could never start, if so. */
  doomOf(task: Task): { error: unknown } | undefined {
    const { signal, cost } = task.spec;
    if (signal?.aborted) return { error: signal.reason };
    // A closed queue still finishes its retries.
    const refusal = task.failures === 0 || this.settings.signal?.aborted ? this.status.refusal : undefined;
    if (refusal || !this.settings.enabled) return refusal;
    const error = tooCostly(this.gate, cost) ?? tooCostly(task.lane, cost);
    return error && { error };
  }

  dropIfDoomed(task: Task): boolean {
    const doom = this.doomOf(task);
    if (doom) this.abort([task], doom.error);
    return doom !== undefined;
  }

  /** Holds a key, or the whole queue. A hold is never shortened. The caller pumps afterwards. */
  hold(key: string | undefined, at: number, ms: number): void {
    const gate = key === undefined ? this.gate : this.lanes.open(key, at);
    gate.heldUntil = Math.max(gate.heldUntil, at + ms);
    this.remote?.hold(key, ms);
    if (gate instanceof Lane) {
      this.turnstile.withdraw(gate);
      this.lanes.rest(gate);
    } else this.turnstile.standAside();
  }

  /** One of the gate's policies was updated. If it `shrunk`, some waiting tasks may no longer fit. */
  limitsChanged(gate: Gate, shrunk: boolean): void {
    const lane = gate instanceof Lane ? gate : undefined;
    this.freeze();
    if (lane) this.turnstile.unblock(lane);
    this.remote?.limitsChanged();
    for (const task of shrunk && this.settings.enabled ? this.backlog.tasks(lane) : []) {
      const error = tooCostly(gate, task.spec.cost);
      if (error && task.isWaiting) this.abort([task], error);
    }
    this.thaw();
    this.pump();
  }

  /** Reports a fault once the bookkeeping that met it is over. */
  faultSoon(error: unknown): void {
    void Promise.resolve().then(() => this.emitter.fault(error));
  }

  #startAll(): void {
    // A late timer must not let later work overtake what is due.
    if (!this.agenda.isEmpty) this.#ringDue();
    this.turnstile.beginRound();
    try {
      while (this.hasFreeSlot) {
        const task = this.store.peek();
        if (!task || !this.#offerTurn(task)) break;
      }
    } catch (error) {
      // The user's store is broken, so nothing in it could be started.
      this.faultSoon(error);
    }
    this.turnstile.endRound();
  }

  #ringDue(): void {
    this.freeze();
    this.agenda.ringDue(now());
    this.thaw();
  }

  /** False if the task keeps its turn but must wait. */
  #offerTurn(task: Task): boolean {
    if (task.state !== 'ready' || task.lane.blocked) {
      throw new TypeError("The store's peek() gave a task that was removed, or whose key is blocked");
    }
    // Another listener of the same signal may have got here before ours.
    if ((task.spec.signal?.aborted || this.settings.signal?.aborted) && this.dropIfDoomed(task)) return true;
    const at = now();
    try {
      if (!this.turnstile.passesHold(at)) return false;
      if (this.settings.enabled && this.backlog.stepsAside(task, at)) return true;
      if (!this.turnstile.passesKey(task, at)) return true;
      if (!this.turnstile.passesQueue(task, at)) return false;
    } catch (error) {
      this.abort([task], error);
      return true;
    }
    const remote = this.settings.enabled ? this.remote : undefined;
    const grant = remote?.claim(task, at);
    if (remote && !grant) return task.lane.blocked !== undefined;
    this.turnstile.served(task.lane);
    this.backlog.remove(task, true);
    this.runner.start(task, at, grant);
    return true;
  }
}
