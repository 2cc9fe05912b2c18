import { inContextOf } from '../attempts/async-context.js';
import { type Attempt, isCurrent } from '../attempts/attempt.js';
import { type AskedPlan, applyOwnDelay, planRetry, readyAtOf } from '../attempts/retry.js';
import { Runner } from '../attempts/runner.js';
import { isThenable } from '../checks.js';
import { type Answer, GO, rejectWith, type Wait } from '../limits/answer.js';
import { Limits, type LimitsListener } from '../limits/limits.js';
import type { RemoteSource } from '../limits/remote.js';
import { type Key, lineOf, type Scope, type Tenant } from '../limits/scope.js';
import { namedAmounts } from '../policies/cost.js';
import type { Amounts, Outcome } from '../policies/policy.js';
import { Backlog } from '../store/backlog.js';
import { enforceBounds, excess, overflowOfTenant } from '../store/overflow.js';
import type { TaskStore } from '../store/task-store.js';
import type { Charge } from '../task/charge.js';
import type { QueueStats } from '../task/counts.js';
import { QueueClosedError } from '../task/errors.js';
import { Settings } from '../task/settings.js';
import type { SideLine } from '../task/side-line.js';
import type { Spec, Upcoming } from '../task/spec.js';
import { type Caller, callersOf, followFirstCaller, type Run, Task } from '../task/task.js';
import { now } from '../time/clock.js';
import { afterTurn, MAX_NESTING, mustYield } from '../time/event-loop.js';
import { Timer } from '../time/timer.js';
import { Callers, type Dismissal } from './callers.js';
import { Emitter } from './emitter.js';
import { Loop } from './loop.js';
import { eventOf, Outcomes } from './outcomes.js';
import { Status } from './status.js';

export type QueueTask = Task<Key>;

/** An attempt that has thrown, or has timed out and goes on. */
interface Failure {
  readonly attempt: Attempt<Key>;
  readonly cause: unknown;
  readonly hasEnded: boolean;
  /** What the task is to be rejected with, if it is not retried. */
  error: unknown;
}

/** Takes each task from its push to its end. It alone knows the backlog, the limits and the runner together. */
export class Scheduler {
  readonly settings = new Settings();
  readonly emitter = new Emitter();
  readonly loop: Loop = new Loop(
    () => this.#round(),
    () => this.timer.arm(),
  );
  readonly timer: Timer = new Timer(this.loop.run, () => !this.#isOnlyInGrace);
  readonly limits: Limits;
  readonly backlog: Backlog<Key>;
  readonly runner: Runner<Key>;
  readonly status: Status;
  readonly stats: QueueStats;
  /** What the maps that are under way have yet to push. */
  readonly upcoming = new Set<Upcoming>();
  /** Once `cancelled`, running tasks are not retried either. */
  closed: false | 'gently' | 'cancelled' = false;
  readonly outcomes: Outcomes;
  readonly callers: Callers = new Callers(this.settings, this.timer, {
    abort: (task, reason) => this.#abortOne(task, reason),
    part: (caller, reason) => this.loop.change(() => this.#part(caller, reason)),
    waitError: (caller, maxWait) => this.limits.waitError(caller, maxWait),
  });
  /** A task that has been pushed, and has yet to have its chance to start inside that push. */
  #newcomer: QueueTask | undefined;
  #nesting = 0;

  constructor(
    store: TaskStore<QueueTask>,
    signal: AbortSignal | undefined,
    shared: RemoteSource | undefined,
    extension: Pick<LimitsListener, 'gatesFor' | 'holdAsked'> | undefined,
  ) {
    const { settings, timer, loop, emitter } = this;
    const fault = emitter.faultSoon;
    const limits = new Limits(settings, timer, {
      blocked: (key, isBlocked) => this.backlog.setBlocked(key, isBlocked),
      wakeSoon: loop.runSoon,
      updated: (unfit) => loop.change(() => unfit && this.#dropUnfit(unfit)),
      held: (scope, until) =>
        this.callers.deadlines.held(scope === queue ? undefined : scope, until, () => this.#tasksOf(scope)),
      planned: (tenant, apply) => this.#planned(tenant, apply),
      gatesFor: extension?.gatesFor,
      holdAsked: extension?.holdAsked,
      fault,
    });
    const { queue, keys, waiting } = limits;
    const { stats } = queue;
    this.limits = limits;
    this.stats = stats;
    this.backlog = new Backlog(store, queue, timer, {
      due: (task) => this.move(task),
      refused: (task, error) => void Promise.resolve().then(() => this.#abortOne(task, error)),
      keys: () => keys.all(),
      fault,
    });
    this.runner = new Runner<Key>(settings, queue, timer, {
      returned: (attempt, result) => loop.change(this.#finish, this.#succeed, attempt, result),
      failed: (attempt, cause, hasEnded) =>
        inContextOf(attempt.task, () =>
          loop.change(this.#fail, this.#giveUp, { attempt, cause, hasEnded, error: cause }),
        ),
      corrected: (attempt, charges, cost) =>
        loop.change(() => {
          const { task, ofKey, cost: before } = attempt;
          attempt.cost = limits.correct(task, ofKey.name, charges, before, namedAmounts(cost, 'cost'));
          this.backlog.turns?.correct(task, before, attempt.cost);
        }),
      freed: (attempt) => {
        const { ofKey: key, task } = attempt;
        // No refund can come any more, so the key's wait may now be known to pass a deadline.
        if (key.wait?.by === 'limit' && key.stats.running === 0 && this.callers.deadlines.mayApply(key))
          waiting.askAgain(key);
        limits.freed(key);
        if (task.ofTenant !== undefined) limits.tenants.rest(task.ofTenant);
        task.extras?.group?.freed?.(attempt);
      },
      fault,
    });
    this.outcomes = new Outcomes(emitter, stats, timer, (work, error) => loop.step(work, error));
    this.status = new Status(
      {
        stats,
        signal,
        isThrottled: () => !waiting.isQuiet && waiting.isThrottled,
        blocker: () => limits.blockerOf(undefined, now(), true) ?? { reason: 'limit' },
        isFull: () => this.isFull,
        places: () => this.#places(),
        awaited: () => timer.arm(),
        abort: (reason) => this.abort([...this.backlog.tasks(), ...this.runner.running.toArray()], reason),
      },
      emitter,
    );
    limits.remote = shared?.connect({
      queue,
      timer,
      settings,
      upcoming: (most) =>
        this.backlog.upcoming(this.hasFreeSlot ? Math.min(most, settings.concurrency - stats.running) : 0),
      findTenant: (name) => limits.tenants.find(name),
      askAgain: (key) => waiting.askAgain(key),
      keysResetWith: (scope) => limits.keysResetWith(scope),
      lift: (scope) => limits.lift(scope),
      maps: this.upcoming,
      wake: () => loop.change(() => this.callers.maxWait.storeAnswered()),
      reject: (error) =>
        this.abort(
          this.backlog.tasks().filter(({ state }) => state === 'ready'),
          error,
        ),
      // An outage is survived, so it must not end the process as an unheard `error` would.
      report: (error) => (emitter.heard.error ? emitter.fault(error) : console.error(`paceline: ${error.message}`)),
    });
  }

  get hasFreeSlot(): boolean {
    return this.stats.running < this.settings.slots;
  }

  /** Where nothing may wait at all, there is room as long as a task could start. */
  get isFull(): boolean {
    const { size } = this.stats;
    return this.settings.isBounded && excess(this.backlog, size, this.settings) >= 0 && (size > 0 || !this.hasFreeSlot);
  }

  /** Whether all that is left is functions that were told to stop and have not, with nobody waiting for their slots. */
  get #isOnlyInGrace(): boolean {
    const { size, running } = this.stats;
    return size === 0 && running > 0 && this.runner.running.first === undefined && !this.status.isAwaited;
  }

  // 1. The way in

  /** Throws, leaving the queue as it was, if `perKey` or `perTenant` does, or a unit is unknown. */
  create(fn: QueueTask['fn'], spec: Spec): QueueTask {
    const at = now();
    const { line, tenant: name } = spec.terms;
    if (name !== undefined && !this.backlog.turns) this.backlog.useTenants(this.settings, ({ wait }) => Boolean(wait));
    const tenant = name === undefined ? undefined : this.limits.tenants.open(name, at);
    try {
      const key = (line as Key | undefined)?.router?.open(spec, at, tenant) ?? this.limits.open(spec, at, tenant);
      return new Task(fn, spec, key, at, tenant);
    } catch (error) {
      if (tenant) this.limits.tenants.rest(tenant);
      throw error;
    }
  }

  /** The error for a task whose cost could never fit. Throws as `create` does. */
  misfit(spec: Spec): Error | undefined {
    const task = this.create(() => {}, spec);
    const error = this.limits.misfit(task.ofKey, spec.cost, task.ofTenant);
    this.limits.rest(task);
    return error;
  }

  /** A tenant's plan has come. The tasks that were pushed meanwhile are checked as a new one would be. */
  #planned(tenant: Tenant, apply: () => void): void {
    this.loop.change(() => {
      try {
        apply();
        this.#dropUnfit(tenant);
        for (const task of this.backlog.tasks(tenant)) this.#dropIfMistyped(task);
      } catch (error) {
        this.abort(this.backlog.tasks(tenant), error);
        throw error;
      } finally {
        this.limits.tenants.rest(tenant);
      }
    });
    // The tasks that could start have done so by now, so only those that must wait count against the bound.
    for (const task of this.backlog.tasks(tenant).reverse()) {
      const error = overflowOfTenant(task, this.settings.name);
      if (error) this.#abortOne(task, error);
    }
  }

  #dropIfMistyped(task: QueueTask): void {
    try {
      this.misfit(task.spec);
    } catch (error) {
      this.#abortOne(task, error);
    }
  }

  /** The task is refused, starts at once, or waits. Any trouble rejects it. */
  admit(task: QueueTask): Promise<unknown> {
    const { spec, ofKey, since } = task;
    const isPlain = this.settings.isPlain(spec);
    this.status.room?.placeTaken();
    const isSure = isPlain && this.closed === false && this.limits.misfit(ofKey, spec.cost) === undefined;
    if (!isSure && !this.accept(task, true)) return task.promise;
    try {
      if (this.hasFreeSlot && this.startAtOnce(task)) return task.promise;
      task.detach();
      this.addToBacklog(task, spec.terms.delay > 0 ? since + spec.terms.delay : undefined);
    } catch (error) {
      this.#abortOne(task, error);
      return task.promise;
    }
    // With no slot, one more waiting task changes nothing that a round would act on or announce.
    if (this.hasFreeSlot || this.stats.size === 1 || this.#needsRound(task)) this.giveChance(task);
    else this.#keep(task);
    return task.promise;
  }

  /** Begins to watch its callers' deadlines and signals. False if it is refused. A closed queue refuses only new work. */
  accept(task: QueueTask, isNewWork: boolean): boolean {
    this.callers.accept(task);
    if (task.extras?.group) for (const caller of callersOf(task)) this.callers.accept(caller);
    return !this.#dropIfRefused(task, isNewWork);
  }

  /** Why the task could never start, or one of its callers must leave, if so. */
  dismissalOf(task: QueueTask, isNewWork: boolean): Dismissal | undefined {
    const { spec, ofKey, extras } = task;
    const aborted = this.callers.aborted(task);
    if (aborted) return aborted;
    let error = this.closed && isNewWork ? new QueueClosedError() : this.limits.misfit(ofKey, spec.cost, task.ofTenant);
    if (extras?.deadline || extras?.group) {
      const readyAt = task.since + (task.failures === 0 ? spec.terms.delay : 0);
      error ??= this.callers.dropLate(task, Math.max(readyAt, this.limits.holdEndsAt(task, task.since)));
    }
    return error && { caller: task, error };
  }

  /** Starts a new task without storing it, if nothing is ahead of it and its limits allow. Throws if a policy does. */
  startAtOnce(task: QueueTask, isKnownFirst = false): boolean {
    if (!this.hasFreeSlot || task.spec.terms.delay > 0 || !this.loop.mayStart) return false;
    if (this.#nesting >= MAX_NESTING || (this.limits.remote && this.settings.enabled)) return false;
    if (this.timer.isBehind(task.since)) return false;
    if (!isKnownFirst && (this.#hasOwnAhead(task) || this.backlog.peek())) return false;
    const attempt = this.loop.step(this.#beginIfFree, task);
    if (attempt === false) return false;
    this.#nesting++;
    if (attempt !== undefined) this.#call(attempt);
    this.#nesting--;
    // Where nothing waits, a start alone changes nothing that a round would act on or announce.
    if (this.stats.size > 0 || this.loop.isStale || this.#needsRound(task)) this.loop.run();
    return true;
  }

  /** Whether tasks that wait for its own key or tenant are ahead of it. Another tenant's may wait for their own reasons. */
  #hasOwnAhead(task: QueueTask): boolean {
    const { turns } = this.backlog;
    return turns ? Boolean(task.ofKey.wait ?? task.ofTenant?.wait ?? turns.laneOf(task)) : task.ofKey.ready > 0;
  }

  /** Runs a round in which a task that has just joined the line may start. */
  giveChance(task: QueueTask): void {
    this.#newcomer = task;
    this.loop.run();
    // Inside a change or a round, no round has come for it.
    if (this.#takeNewcomer()) this.#keep(task);
  }

  /** The newcomer could not start inside its push. */
  #keep(task: QueueTask): void {
    if (!task.isWaiting || task.failures > 0) return;
    this.runner.keepAsyncContext(task);
    if (!this.settings.isPlain(task.spec) || this.emitter.heard.delayed) this.#keepOnTerms(task);
  }

  /** Holds it to `maxWait` and the bounds, and tells the listeners if it stays. */
  #keepOnTerms(task: QueueTask): void {
    const { settings, emitter } = this;
    const waits = callersOf(task).map((caller) => this.callers.limitWait(caller));
    if (!waits.includes(true)) return;
    if (settings.isBounded || settings.overflow !== 'reject' || task.ofTenant) {
      enforceBounds(this.backlog, this.limits.queue, settings, task, this.#abortOne);
    }
    if (!emitter.heard.delayed || !task.isWaiting) return;
    this.status.becomeBusy();
    this.outcomes.emitFor(task, 'delayed', eventOf(task));
  }

  // 2. Waiting

  /** Puts a waiting task at the back of its line, now or at `readyAt`. Call it inside a change. */
  move(task: QueueTask, readyAt?: number, priority?: number): void {
    const isLeaving = task.state === 'ready';
    try {
      this.backlog.move(task, readyAt, priority);
      this.limits.taskMoved(task, isLeaving);
    } catch (error) {
      this.#abortOne(task, error);
    }
  }

  /** Adds a task to the backlog. Throws if a user's store does. */
  addToBacklog(task: QueueTask, readyAt: number | undefined): void {
    this.backlog.add(task, readyAt);
    if (this.limits.ignores(task)) return;
    if (task.ofKey.wait?.throttles && !this.hasFreeSlot) this.limits.waiting.isUnasked = true;
    this.limits.taskMoved(task, false);
  }

  #dequeue(task: QueueTask, tookTurn: boolean): void {
    if (task.extras !== undefined) for (const caller of callersOf(task)) this.timer.cancel(caller.extras?.maxWait);
    this.backlog.remove(task, tookTurn);
    if (!this.limits.ignores(task)) this.limits.taskMoved(task, true);
    if (task.extras?.sideLine) this.#changeSideLine(task, undefined);
  }

  /** A running task keeps the priority for its retries. */
  setPriority(tasks: QueueTask[], priority: number): void {
    this.loop.change(() => {
      for (const task of tasks.filter((each) => each.priority !== priority)) {
        if (task.isWaiting) this.move(task, task.extras?.sideLine ? undefined : task.dueAt, priority);
        else task.spec = { ...task.spec, priority };
      }
    });
  }

  #tasksOf(scope: Scope): QueueTask[] {
    return this.backlog.tasks(scope === this.limits.queue ? undefined : (scope as Key));
  }

  #dropUnfit(scope: Scope): void {
    for (const task of this.#tasksOf(scope)) {
      const misfit = (cost: Amounts): Error | undefined => this.limits.misfit(task.ofKey, cost, task.ofTenant);
      const error = task.isWaiting && misfit(task.spec.cost);
      if (error && !task.extras?.group?.trim?.((cost) => !misfit(cost))) this.#abortOne(task, error);
    }
  }

  /** Takes in a caller that has been added to a task which waits or runs. Call it inside a change. */
  join(caller: Caller<Key>): void {
    const { task, since } = caller;
    this.status.room?.placeTaken();
    this.callers.accept(caller);
    if (!task.isWaiting) return;
    const dueAt = task.dueAt ?? since;
    const readyAt = Math.max(dueAt < Infinity ? dueAt : since, this.limits.holdEndsAt(task, since));
    const missed = this.callers.deadlines.missed(caller, readyAt);
    if (missed) this.callers.leave(caller, missed);
    // The wait for a parked task begins at its release.
    else if (task.failures === 0 && dueAt < Infinity) this.callers.limitWait(caller);
  }

  #part(caller: Caller<Key>, reason: unknown): void {
    const group = caller.task.extras?.group;
    group?.callers.delete(caller);
    followFirstCaller(caller.task);
    this.backlog.indexCaller(caller, 'remove');
    group?.left?.(caller);
    this.outcomes.left(caller, reason);
  }

  // 3. Starting

  #round(): void {
    const { loop, limits } = this;
    const newcomer = this.#takeNewcomer();
    // A late timer must not let later work overtake what is due.
    if (!this.timer.isEmpty) loop.step(this.#ringDue);
    if (!limits.waiting.isQuiet) {
      limits.beginRound();
      if (this.hasFreeSlot) limits.waiting.isUnasked = false;
    }
    let isDone = true;
    try {
      // A bound must not count a task that only waits for the event loop. With `shared`, I/O turns the loop anyway.
      isDone = this.#startAll(limits.remote === undefined && (newcomer === undefined || !this.isFull));
    } catch (error) {
      // The user's store is broken, so nothing in it could be started.
      this.emitter.faultSoon(error);
    }
    if (!limits.waiting.isQuiet) limits.endRound();
    if (newcomer !== undefined) this.#keep(newcomer);
    const { maxWait } = this.callers;
    if (maxWait.hasOverdue && isDone && !loop.isStale) maxWait.expireOverdue(this.#mayYetStart);
    if (!loop.isStale) this.status.announce();
  }

  /** False if it stopped to let the event loop turn. */
  #startAll(mayYield: boolean): boolean {
    while (this.hasFreeSlot) {
      if (this.backlog.turns !== undefined) this.limits.order.dropUnaskable();
      const task = this.backlog.peek();
      if (!task) break;
      if (!this.#isInOrder(task)) continue;
      const at = now();
      if (mayYield && !this.callers.maxWait.hasOverdue && mustYield(at)) {
        afterTurn(this.loop.run);
        return false;
      }
      const attempt = this.loop.step(this.#offerTurn, task, at);
      if (attempt === false) break;
      if (attempt !== undefined) this.#call(attempt);
    }
    return true;
  }

  /** False if the task whose turn it is, or one of its callers, was dropped. */
  #isInOrder(task: QueueTask): boolean {
    if (task.state !== 'ready' || task.ofKey.wait !== undefined) {
      throw new TypeError("The store's peek() gave a task that was removed, or whose key is blocked");
    }
    if (this.settings.isPlain(task.spec)) return true;
    const aborted = this.callers.aborted(task);
    if (aborted) this.callers.leave(aborted.caller, aborted.error);
    return !aborted;
  }

  /**
   * This and the next function give the task's attempt, nothing if the task is dealt with otherwise, or false if it
   * keeps its turn.
   */
  readonly #beginIfFree = (task: QueueTask): Attempt<Key> | undefined | false => {
    if (this.limits.waitOf(task, task.since)) return false;
    if (task.state !== 'new') return undefined;
    this.backlog.turns?.charge(task);
    return this.#begin(task, task.since);
  };

  readonly #offerTurn = (task: QueueTask, at: number): Attempt<Key> | undefined | false => {
    try {
      const answer = this.limits.ignores(task) ? GO : this.#ask(task, at);
      if (answer.is === 'wait' && answer.who === 'queue') return false;
      // A policy of the user's may have ended the task.
      if (task.state !== 'ready') return undefined;
      if (answer.is === 'go') {
        this.backlog.turns?.charge(task);
        this.#dequeue(task, true);
        if (task.ofKey.router !== undefined) task.ofKey = task.ofKey.router.take();
        return this.#begin(task, at, answer.grant);
      }
      if (answer.is === 'reject') this.#abortOne(task, answer.error);
      else if (answer.who === 'task') this.#stepAside(task, answer, at);
    } catch (error) {
      this.#abortOne(task, error);
    }
    return undefined;
  };

  /** First those leave whom a rate limit will keep past their deadline, or whose call would not end in time. */
  #ask(task: QueueTask, at: number): Answer {
    const mayBeLate = task.extras !== undefined && this.callers.deadlines.mayApply(task.ofKey);
    const missed =
      mayBeLate && this.callers.dropLate(task, this.limits.limitedUntil(task, at), this.#timeNeeded(task, at));
    return missed || !task.isWaiting ? rejectWith(missed) : this.limits.ask(task, at);
  }

  /** A call that is cut off by its deadline leaves its caller in doubt, and takes the turn of one that could end. */
  #timeNeeded({ spec, since }: QueueTask, at: number): number {
    return (at - since >= 1 && this.limits.queue.ready > 1 && spec.terms.hooks?.usualTime?.()) || 0;
  }

  #stepAside(task: QueueTask, { ms, lineFor }: Wait, at: number): void {
    const missed = this.callers.dropLate(task, at + ms);
    if (missed) this.#abortOne(task, missed);
    if (!task.isWaiting) return;
    const line = lineFor?.(task);
    task.extend().waitsForServer = true;
    this.#changeSideLine(task, line);
    this.move(task, line?.add(task, at + ms) ?? at + ms);
  }

  #changeSideLine(task: QueueTask, line: SideLine<Task> | undefined): void {
    const extras = task.extend();
    if (extras.sideLine !== line) extras.sideLine?.remove(task);
    extras.sideLine = line;
  }

  #begin(task: QueueTask, at: number, grant?: Charge): Attempt<Key> | undefined {
    let charges: Charge | undefined;
    try {
      charges = this.limits.charge(task, at, grant);
    } catch (error) {
      this.#abortOne(task, error);
      return undefined;
    }
    const attempt = this.runner.begin(task, charges, at);
    if (!this.status.isBusy || this.emitter.heard.start) this.#announceStart(attempt);
    if (isCurrent(attempt)) return attempt;
    this.runner.end(attempt, true);
    return undefined;
  }

  #announceStart(attempt: Attempt<Key>): void {
    const { emitter } = this;
    const isHeard = emitter.heard.start || emitter.heard.busy;
    this.status.becomeBusy();
    if (emitter.heard.start && isCurrent(attempt))
      this.outcomes.emitFor(attempt.task, 'start', eventOf(attempt.task, attempt));
    if (isHeard) attempt.startedAt = now();
  }

  #call(attempt: Attempt<Key>): void {
    this.runner.call(attempt);
    if (attempt.charges !== undefined) this.loop.step(this.runner.depart, attempt);
    if (attempt.task.spec.terms.kind === 'take') this.loop.change(this.#finish, this.#succeed, attempt, attempt.waited);
  }

  /** Counts a running attempt's timeout anew from now, or stops it. */
  restartTimeout(run: Run, runs: boolean): void {
    const attempt = run as Attempt<Key>;
    if (!attempt.alarm || !isCurrent(attempt)) return;
    this.loop.change(() => this.runner.startTimeout(attempt, runs ? now() : Infinity));
  }

  // 4. Ending

  /** True if the attempt's result is the task's. */
  readonly #finish = (attempt: Attempt<Key>, result: unknown): boolean => {
    const counts = isCurrent(attempt);
    if (counts) this.#conclude(attempt, 'success');
    if (counts && attempt.abortion !== undefined) this.runner.outlast(attempt, result);
    // The call that a turn is taken for is still to come, so its charge is left to the end of `maxTransit`.
    this.runner.end(attempt, attempt.task.spec.terms.kind !== 'take');
    return counts;
  };

  readonly #succeed = (attempt: Attempt<Key>, result: unknown): void =>
    this.outcomes.succeeded(attempt.task, attempt, result);

  #conclude(attempt: Attempt<Key>, result: Outcome['result']): void {
    this.runner.conclude(attempt);
    if (attempt.isCharged) this.limits.observe(attempt.ofKey, attempt.task.ofTenant, attempt, result);
  }

  /** Ends a failed attempt, and puts its task back if it is to be retried. True if it is to be rejected. */
  readonly #fail = (failure: Failure): boolean => {
    const { attempt, cause, hasEnded } = failure;
    const { task } = attempt;
    const plan = planRetry(attempt as Attempt, this.settings.retry, cause);
    const at = now();
    const wanted = plan && this.#holdAndAsk(failure, plan, at);
    if (!plan || !isCurrent(attempt)) {
      if (hasEnded) this.runner.end(attempt, true);
      return false;
    }

    this.#conclude(attempt, plan.sequel.isOverload || !hasEnded ? 'overload' : 'failure');
    task.extend().lastError = plan.sequel.ownError;
    if (wanted && !task.extras?.group?.handOver?.()) this.#requeue(failure, plan, at, isThenable(wanted));
    const isRetrying = task.isWaiting;
    if (hasEnded) this.runner.end(attempt, true);
    if (isRetrying && isThenable(wanted)) void this.#retryIf(wanted, failure, plan, at);
    else if (isRetrying) this.outcomes.retrying(task, attempt, cause, plan);
    if (!hasEnded) this.runner.abandon(attempt, cause);
    if (isRetrying) this.#dropIfRefused(task, false);
    return !isRetrying;
  };

  readonly #giveUp = ({ attempt, error }: Failure): void => this.outcomes.rejected(attempt.task, error, attempt);

  /** Obeys a refusal, and gives the answer of `when`, which may be a promise. */
  #holdAndAsk({ attempt }: Failure, plan: AskedPlan, at: number): unknown {
    try {
      // A refusal is news about the server even if it comes after a timeout.
      if (plan.holds && !plan.sequel.holdSome?.(plan.delay)) this.limits.hold(attempt.ofKey.name, at, plan.delay);
      return isCurrent(attempt) && this.closed !== 'cancelled' && plan.when?.();
    } catch (fault) {
      this.emitter.faultSoon(fault);
      return false;
    }
  }

  /** Puts the task back in the backlog, or else notes why not. While it `isUndecided`, it waits as a delayed one. */
  #requeue(failure: Failure, plan: AskedPlan, at: number, isUndecided: boolean): void {
    const { task } = failure.attempt;
    const line = lineOf(task);
    line.router?.replan(task, plan);
    if (!isUndecided) applyOwnDelay(plan, this.emitter.faultSoon);
    task.extend().failures++;
    const missed = isUndecided ? undefined : this.callers.dropLate(task, at + plan.delay);
    if (missed) failure.error = missed;
    if (missed || this.closed === 'cancelled') return;
    task.extend().waitsForServer = plan.sequel.fault !== undefined && !isUndecided;
    task.since = at;
    task.ofKey = line;
    if (plan.sequel.isWrite && this.limits.runsOneAtATime(task.ofKey)) this.runner.keepPlace(task);
    else if (!this.settings.keepsOrder(task.spec)) task.extend().place = undefined;
    this.runner.keepAsyncContext(task);
    for (const caller of callersOf(task)) this.callers.deadlines.note(caller);
    try {
      this.addToBacklog(task, isUndecided ? Infinity : readyAtOf(plan, at));
    } catch (fault) {
      failure.error = fault;
    }
  }

  /** Goes on once an async `when` has answered. */
  async #retryIf(
    answer: PromiseLike<unknown>,
    { attempt, cause }: Failure,
    plan: AskedPlan,
    at: number,
  ): Promise<void> {
    const { task } = attempt;
    const isWanted = await Promise.resolve(answer).catch(this.emitter.fault);
    this.loop.change(() => {
      if (!task.isWaiting) return;
      if (isWanted) applyOwnDelay(plan, this.emitter.faultSoon);
      const missed = isWanted ? this.callers.dropLate(task, at + plan.delay) : undefined;
      if (missed || !isWanted) this.#abortOne(task, missed ?? cause, attempt);
      if (!task.isWaiting) return;
      this.move(task, readyAtOf(plan, at));
      this.outcomes.retrying(task, attempt, cause, plan);
    });
  }

  /** Rejects tasks, wherever they are. A turn or permit that has been handed out cannot be taken back. */
  abort(tasks: readonly QueueTask[], reason: unknown, last?: Attempt<Key>): void {
    this.loop.change(() => {
      for (const task of tasks) {
        const attempt = task.attempt as Attempt<Key> | undefined;
        if (task.state === 'settled' || (attempt && task.spec.terms.isTurn)) continue;
        if (attempt) {
          this.#conclude(attempt, 'failure');
          this.runner.abandon(attempt, reason);
        } else {
          if (task.isWaiting) this.#dequeue(task, false);
          this.limits.rest(task);
        }
        this.outcomes.rejected(task, reason, attempt ?? last);
      }
    });
  }

  readonly #abortOne = (task: QueueTask, reason: unknown, last?: Attempt<Key>): void =>
    this.abort([task], reason, last);

  /** True if the task has ended. */
  #dropIfRefused(task: QueueTask, isNewWork: boolean): boolean {
    while (task.state !== 'settled') {
      const dismissal = this.dismissalOf(task, isNewWork);
      if (dismissal === undefined) return false;
      this.callers.leave(dismissal.caller, dismissal.error);
    }
    return true;
  }

  // Small things

  readonly #ringDue = (): void => this.timer.ringDue(now());

  readonly #mayYetStart = (task: QueueTask, dueAt: number): boolean =>
    this.limits.remote?.mayGrant(task, dueAt, now()) ?? false;

  /** Whether a new task has brought a bound or a timer into play, or found the timer late. */
  #needsRound({ spec, since, extras }: QueueTask): boolean {
    const { settings, timer } = this;
    if (settings.isPlain(spec)) return timer.isBehind(since);
    if (settings.isBounded || !timer.isEmpty || extras?.group) return true;
    return (spec.terms.maxWait ?? settings.maxWait) < Infinity;
  }

  #takeNewcomer(): QueueTask | undefined {
    const task = this.#newcomer;
    this.#newcomer = undefined;
    return task;
  }

  #places(): number {
    const { signal, maxQueued, maxQueuedCost } = this.settings;
    // A push would be refused, and the producer should find that out.
    if (this.closed || signal?.aborted) return Infinity;
    // The cost of the next task is unknown, so producers go one by one.
    return this.isFull ? 0 : maxQueuedCost ? 1 : Math.max(1, maxQueued - this.stats.size);
  }
}
