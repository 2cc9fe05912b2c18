import { invalid, isObject } from '../checks.js';
import type { KeyGates } from '../limits/key-gates.js';
import type { Limits } from '../limits/limits.js';
import type { Remote } from '../limits/remote.js';
import type { Key } from '../limits/scope.js';
import { type AsyncContext, presentContext } from '../platform.js';
import type { Policy } from '../policies/policy.js';
import type { Emitter } from '../scheduler/emitter.js';
import type { QueueTask, Scheduler } from '../scheduler/scheduler.js';
import type { Happening } from '../task/events.js';
import type { Options, Settings } from '../task/settings.js';
import type { Spec, Upcoming } from '../task/spec.js';
import type { Caller, Run, Task } from '../task/task.js';
import { now } from '../time/clock.js';

export type TaskFn = QueueTask['fn'];

/** The user's function behind a task, which is the same for all calls of one wrapped function. */
export interface Source {
  readonly fn: object;
  /** All that tells this call from the function's others, where that is known. */
  readonly self?: unknown;
  readonly args?: unknown[];
}

/** What paceline/http adds to a queue. */
export interface Extension {
  /** Checks for further task options, whose values are put among the spec's terms. */
  readonly checks: object;
  /** The gates of each key, and of the tasks without one. `others` are all the policies that apply to it. */
  gatesFor(key: Key, others: readonly Policy[]): KeyGates;
  /** The key whose lessons the whole queue shows. Most programs have one key, and should not need to name it. */
  latestKey(): Key | undefined;
  /** What has lately happened to one key, or to all. */
  recent(key: string | undefined): Happening[];
  holdAsked(key: string | undefined, ms: number): void;
  /** Takes the user's changes, and gives `apply` those that any queue has. */
  configure(changes: unknown, apply: (changes: unknown) => Partial<Settings>): void;
  /** What to run in place of a user's function. */
  prepare?(fn: TaskFn, spec: Spec, source: Source | undefined): [TaskFn, Spec];
  /** One result for each of the callers that have joined a task, where they cannot all use the same. */
  copies?(result: unknown, count: number): unknown[];
}

/** What `dedupe`, `replace`, `batch`, `pool`, `stream` and `map` may know and ask of a queue. */
export interface Operations extends Required<Pick<Extension, 'prepare' | 'copies'>> {
  readonly settings: Readonly<Settings>;
  isClosed(): boolean;
  /** The present async context, if the host has one and the queue keeps them. */
  presentContext(): AsyncContext | undefined;
  /** What a task for several callers may do. The helper names the kind, so that a bundler can drop those not used. */
  forSharing<Kind>(kind: (scheduler: Scheduler) => Kind): Kind;
  /** A line for the calls of a pool. */
  line<Line>(Kind: new (limits: Limits) => Line): Line;
  /** No task starts before the work is done. */
  together(work: () => void): void;
  /** Rejects callers, with no task starting in between. */
  leave(callers: Caller<Key>[], reason: unknown): void;
  /** The error for a task whose cost could never fit. Throws if `perKey` does or a unit is unknown. */
  misfit(spec: Spec): Error | undefined;
  /** Counts a running attempt's timeout anew from now, or stops it. */
  restartTimeout(attempt: Run, runs: boolean): void;
  whenRoom(): Promise<void>;
  fault(error: unknown): void;
  /** No task starts for an event, since what it tells of may not have been acted on yet. */
  emit: Emitter['emit'];
  holdNamed: Remote['holdNamed'];
  /** Changes options, as `configure` does on a queue with no extension. */
  configure(changes: Partial<Options>): void;
  /** Holds a key, or the whole queue. */
  hold(key: string | undefined, ms: number): void;
  /** Asks again about the key's first task. */
  wake(key: string | undefined): void;
  /** Asks again about a task in a side line. */
  recall(task: Task): void;
  runsOneAtATime(key: Key): boolean;
}

export function operationsOf(scheduler: Scheduler, extension: Extension | undefined): Operations {
  const { settings, limits, loop, callers, status, emitter } = scheduler;
  return {
    settings,
    prepare: extension?.prepare ?? ((fn, spec) => [fn, spec]),
    copies: extension?.copies ?? ((result, count) => Array(count).fill(result)),
    presentContext: () => (settings.keepContext ? presentContext() : undefined),
    isClosed: () => scheduler.closed !== false,
    forSharing: (kind) => kind(scheduler),
    line: (Kind) => new Kind(limits),
    together: (work) => loop.change(work),
    leave: (leaving, reason) =>
      loop.change(() => {
        for (const caller of leaving) callers.leave(caller, reason);
      }),
    misfit: (spec) => scheduler.misfit(spec),
    restartTimeout: (attempt, runs) => scheduler.restartTimeout(attempt, runs),
    whenRoom: () => status.whenRoom(),
    fault: emitter.fault,
    holdNamed: (...args) => limits.remote?.holdNamed(...args),
    emit: (name, ...args) => emitter.emit(name, ...args),
    configure: (changes) => loop.change(() => limits.configure(changes)),
    hold: (key, ms) => loop.change(() => limits.hold(key, now(), ms)),
    wake(name) {
      const key = limits.keys.find(name);
      if (key?.wait) loop.change(() => limits.waiting.askAgain(key));
    },
    recall: (task) => loop.change(() => task.state === 'delayed' && scheduler.move(task as QueueTask)),
    runsOneAtATime: (key) => limits.runsOneAtATime(key),
  };
}

/** What the helpers that live in files of their own get of a queue. */
export interface Core extends Operations {
  readonly taskChecks: object;
  readonly upcoming: Set<Upcoming>;
  /** Pushes a prepared function. `onFailure` hears of a rejection before any other task starts. Throws if `perKey` does. */
  push(fn: TaskFn, spec: Spec, onFailure?: (error: unknown) => void): Caller<Key>;
}

/** Where a queue keeps its core, for helpers that are functions and not methods. */
export const CORE: unique symbol = /* @__PURE__ */ Symbol.for('paceline.core');

export function coreOf(queue: unknown, name: string): Core {
  const core = isObject(queue) ? (queue as { [CORE]?: () => Core })[CORE]?.() : undefined;
  if (!core) throw invalid(name, 'a paceline queue', queue);
  return core;
}
