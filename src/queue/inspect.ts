import { isThenable } from '../checks.js';
import { jsonSafe, limitsOf } from '../limits/blocker.js';
import { timeToPass, timeUnderCap } from '../limits/eta.js';
import type { Limits } from '../limits/limits.js';
import { Key, type Scope, Tenant } from '../limits/scope.js';
import { amountIn, ONE_CALL } from '../policies/cost.js';
import type { QueueTask, Scheduler } from '../scheduler/scheduler.js';
import type { LimitSnapshot } from '../task/events.js';
import type { Upcoming } from '../task/spec.js';
import { now } from '../time/clock.js';
import type { Extension } from './core.js';
import { type Filter, oneOf } from './options.js';
import type { QueueSnapshot, TaskStatus } from './types.js';

/** Undefined for the whole queue. One that is not known is made up, with nothing counted. */
export function findScope({ keys, tenants }: Limits, filter: Filter): Key | undefined {
  const { key, tenant } = oneOf(filter);
  if (tenant !== undefined) return tenants.find(tenant) ?? new Tenant(tenant);
  return key === undefined ? undefined : (keys.find(key) ?? new Key(key));
}

export function isOf({ key, tenant }: Filter): (task: QueueTask) => boolean {
  return (task) => (key ?? task.key) === task.key && (tenant ?? task.spec.terms.tenant) === task.spec.terms.tenant;
}

/** The maps whose further items count towards the key's ETA, or the whole queue's. */
function sourcesOf(all: Set<Upcoming>, key: Key | undefined): Upcoming[] {
  return [...all].filter(
    ({ count, spec, hasOwnKeys }) => count !== 0 && (!key || hasOwnKeys || spec?.key === key.name),
  );
}

/** NaN where it cannot be known. */
function etaOf(scheduler: Scheduler, sources: Upcoming[], key: Key | undefined, at: number): number {
  const { settings, limits, backlog, runner, stats } = scheduler;
  const { queue, keys } = limits;
  const { size, running } = (key ?? queue).stats;
  const { runTime } = runner;
  const { paused, enabled, concurrency, maxTransit, perKey } = settings;
  const sum = (of: (source: Upcoming) => number): number => sources.reduce((all, source) => all + of(source), 0);
  const count = size + sum((source) => source.count);
  if (count === 0) return running === 0 ? 0 : (runTime ?? Number.NaN) / 2;
  // Which keys the further items will have is not known.
  if ((key || perKey) && sources.some(({ hasOwnKeys, spec }) => hasOwnKeys || (size === 0 && spec?.key !== key?.name)))
    return Number.NaN;
  // The whole of several keys' backlogs, or one key's share of the queue's limits, would take a pass over the keys.
  const { blocked, asideKey, asideUntil } = limits.waiting;
  const likely = [keys.keyless, blocked.first, asideKey, runner.running.first?.ofKey];
  const own = key ?? likely.find((each) => each?.stats.size === size && !each.router);
  const isAlone = own?.stats.size === stats.size;
  const isMixed = key ? queue.budgets.length > 0 || concurrency < Infinity : perKey || blocked.first || asideUntil > at;
  if (
    paused ||
    limits.remote ||
    (backlog.turns && (key || settings.perTenant)) ||
    (!isAlone && isMixed) ||
    own?.lastFinish !== undefined
  )
    return Number.NaN;

  const waiting = (unit: string): number => (size > 0 ? (backlog.total(unit) * size) / stats.size : 0);
  const each = (unit: string, { spec }: Upcoming): number =>
    size > 0 ? waiting(unit) / size : amountIn(spec?.cost ?? ONE_CALL, unit);
  const total = (unit: string): number => waiting(unit) + sum((source) => source.count * each(unit, source));
  const work = { count, total, runTime, maxTransit };
  const waits = [queue, own].map((scope) => (scope && enabled ? timeToPass(scope, work, at) : 0));
  const underCap = enabled ? timeUnderCap(count, concurrency - stats.running, concurrency, runTime) : 0;
  const underAhead = sources.map((source) => timeUnderCap(source.count, 0, source.ahead, runTime ?? 0));
  return Math.max(...waits, underCap, ...underAhead, backlog.lastDueAt(key) - at) + (runTime ?? 0);
}

/** What a key has learned or, for the whole queue, what the key that was used last has. */
export function lessonsOf(scope: Scope, extension: Extension | undefined): LimitSnapshot[] {
  return (scope.name === undefined ? extension?.latestKey() : scope)?.lessons?.list() ?? [];
}

export function inspect(scheduler: Scheduler, filter: Filter, extension: Extension | undefined): QueueSnapshot {
  const { settings, limits } = scheduler;
  const at = now();
  const key = findScope(limits, filter);
  const [first] = key instanceof Tenant ? (key.tasks as Set<QueueTask>) : [];
  const scope = key ?? limits.queue;
  const eta = Math.ceil(etaOf(scheduler, sourcesOf(scheduler.upcoming, key), key, at));
  return jsonSafe({
    name: settings.name,
    ...filter,
    ...scope.stats,
    isPaused: settings.paused,
    concurrency: settings.concurrency,
    limits: [...limitsOf(scope), ...lessonsOf(scope, extension)],
    blockedBy: limits.blockerOf(key, at, scheduler.hasFreeSlot, first),
    etaMs: Number.isNaN(eta) ? undefined : eta,
    recent: key instanceof Tenant ? undefined : extension?.recent(filter.key),
  });
}

export function statusOf(task: QueueTask, at: number): TaskStatus {
  const { attempt, since, extras } = task;
  const isReady = task.isWaiting && task.dueAt === undefined;
  // A task that was delayed has been ready since that ended.
  const readyAt = isReady ? Math.min(at, Math.max(since, extras?.due?.sortKey ?? since)) : since;
  return {
    ...task.info(),
    state: attempt ? 'running' : isReady ? 'waiting' : 'delayed',
    attempt: attempt?.number ?? task.failures,
    ms: at - (attempt?.startedAt ?? readyAt),
  };
}

/** The tasks that a user's predicate picks. A promise would count as true for every task, so it is refused. */
export function matching(tasks: QueueTask[], predicate: (task: TaskStatus) => unknown): QueueTask[] {
  const at = now();
  return tasks.filter((task) => {
    const answer = predicate(statusOf(task, at));
    if (isThenable(answer)) throw new TypeError("cancel's predicate must answer at once, not with a promise");
    return answer;
  });
}
