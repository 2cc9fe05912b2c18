import { getEventListeners } from 'node:events';
import { batch, createQueue, RetryAfterError } from '../../src/index.js';
import { installClock, settle } from './clock.js';
import { LimitOracle } from './limit-oracle.js';
import { ensure, QueueOracle } from './queue-oracle.js';
import { makePolicy, POISON } from './scenario.js';

const given = (options) => Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
const PLANNED = new Error('a planned fault');
const SETTLES = 'Every promise settles once';
const TIDY = 'Nothing left behind';

const faultyPolicy = () => ({
  waitFor(amount) {
    if (amount === POISON.waitFor) throw PLANNED;
    return 0;
  },
  charge(amount) {
    if (amount === POISON.charge) throw PLANNED;
  },
  release() {},
});

/** Plays a scenario on real queues through the public API, and keeps the oracles told of what it sees. */
class Simulation {
  tasks = [];
  nextId = 0;
  policies = [];
  controllers = [0, 1, 2].map(() => new AbortController());
  /** Counts events, to order those that share a millisecond. */
  tick = 0;
  violations = [];
  /** All that the listeners and callers have seen. */
  log = [];

  constructor(scenario, clock, via) {
    this.via = via;
    this.clock = clock;
    const shared = scenario.shared.map((rule) => this.makePolicy(rule, true));
    this.queues = scenario.queues.map((plan) => this.makeQueue(plan, shared));
  }

  get now() {
    return this.clock.now;
  }

  /** The queue would take a throw from inside a task or listener for the user's own. */
  guarded(check) {
    try {
      check();
    } catch (violation) {
      this.violations.push(violation);
    }
  }

  makePolicy(rule, isShared = false) {
    const policy = { real: makePolicy(rule), oracle: new LimitOracle(rule, isShared) };
    this.policies.push(policy);
    return policy;
  }

  makeQueue(plan, shared) {
    const sharedAt = (place) => shared.filter((_, index) => plan.shares[index] === place);
    const limits = [...plan.limits.map((rule) => this.makePolicy(rule)), ...sharedAt('limits')];
    // The oracle of a key lasts for good, while the queue forgets the key and has its policies made anew.
    const keys = new Map();
    const oraclesOf = (key) => {
      if (key === undefined) return [];
      if (!keys.has(key))
        keys.set(
          key,
          plan.perKey.map((rule) => new LimitOracle(rule)),
        );
      return [...keys.get(key), ...sharedAt('perKey').map((policy) => policy.oracle)];
    };
    const perKey = () => {
      const own = plan.perKey.map((rule) => this.makePolicy(rule));
      this.policies.length -= own.length;
      return [...own, ...sharedAt('perKey')].map((policy) => policy.real);
    };
    const ofTenants = new Map();
    const oraclesOfTenant = (tenant) => {
      if (tenant === undefined) return [];
      if (!ofTenants.has(tenant))
        ofTenants.set(
          tenant,
          plan.tenants.limits.map((rule) => new LimitOracle(rule)),
        );
      return [...ofTenants.get(tenant), ...sharedAt('perTenant').map((policy) => policy.oracle)];
    };
    const weightOf = (tenant) => (tenant === 'a' ? plan.tenants.weight : 1);
    const perTenant = (tenant) => ({
      limits: [...plan.tenants.limits.map(makePolicy), ...sharedAt('perTenant').map((policy) => policy.real)],
      weight: weightOf(tenant),
      maxQueued: plan.tenants.maxQueued,
    });
    const real = createQueue({
      ...plan.options,
      ...(plan.tenants && { perTenant, fairBy: plan.tenants.fairBy }),
      limits: [...limits.map((policy) => policy.real), ...(plan.faultyPolicy ? [faultyPolicy()] : [])],
      perKey,
    });
    const oracle = new QueueOracle(
      given(plan.options),
      limits.map((policy) => policy.oracle),
      oraclesOf,
      plan.tenants && { limitsOf: oraclesOfTenant, weightOf, fairBy: plan.tenants.fairBy },
    );
    const queue = { real, oracle, plan, perKey, announced: {} };
    this.listenTo(queue);
    return queue;
  }

  listenTo(queue) {
    const on = (name, handle) => queue.real.on(name, (event) => this.guarded(() => handle(event?.data, event)));
    const seen = ['success', 'retry', 'failure', 'dropped', 'delayed', 'busy', 'drain', 'full', 'empty', 'throttled'];
    for (const name of this.via ? seen : [])
      on(name, (task, event) => this.log.push(`${name} ${task?.id} at ${this.now}: ${event?.error?.message}`));
    const ended = (task, outcome) => {
      if (outcome.error?.name === 'DeadlineError') this.checkDeadline(task, outcome.error);
      ensure(task.state !== 'ended', SETTLES, `task ${task.id} ended twice`);
      queue.oracle.observe(this.now);
      if (task.cost.calls === POISON.charge) queue.oracle.tookTurn(task);
      this.abandon(task);
      Object.assign(task, { state: 'ended', outcome });
      queue.oracle.observe(this.now);
    };
    if (queue.plan.hearsStart) on('start', (task) => this.started(task));
    on('success', (task, { result }) => {
      if (task.isTurn && task.state === 'waiting') this.started(task);
      ended(task, { result: task.isBatch ? result[0] : result });
    });
    on('failure', (task, { error }) => ended(task, { error }));
    on('dropped', (task, { error }) => ended(task, { error }));
    on('retry', (task, { error, delay }) => {
      const rule = task.plan.options.retry ?? queue.plan.options.retry;
      ensure(task.attempts <= rule.retries, 'Never over', `task ${task.id} was retried too often`);
      const refused = error.name === 'RetryAfterError';
      ensure(
        delay === (refused ? error.retryAfterMs : rule.delay),
        'Never idle',
        `task ${task.id} had a wrong backoff`,
      );
      this.abandon(task);
      this.enqueue(task, refused ? 0 : delay);
      task.keepsPlace = rule.inOrder;
    });
    queue.real.on('error', (error) => error === PLANNED || this.violations.push(error));
    for (const [begin, end] of [
      ['busy', 'drain'],
      ['throttled', 'unthrottled'],
    ]) {
      for (const name of [begin, end]) {
        on(name, () => {
          ensure((queue.announced[begin] ?? false) === (name === end), SETTLES, `${name} came out of turn`);
          queue.announced[begin] = name === begin;
        });
      }
    }
  }

  /** Before its time, only a hold, a delay, a backoff or a rate limit that outlasts the deadline may end a task. */
  checkDeadline(task, { cause }) {
    const { oracle } = task.queue;
    const { holds } = oracle;
    const isKeptBy = (limit) =>
      limit.rule.kind !== 'concurrency' && !limit.fits(task.cost, task.endsBy - 1, oracle.shareOf(task));
    if (task.state === 'waiting' && oracle.limitsOn(task).some(isKeptBy)) return;
    const rule = task.plan.options.retry ?? task.queue.plan.options.retry;
    const backoff = task.state === 'running' && cause ? (cause.retryAfterMs ?? rule.delay) : 0;
    const soonest = Math.max(this.now + backoff, task.readyAt, holds.get(undefined) ?? 0, holds.get(task.key) ?? 0);
    ensure(soonest >= task.endsBy, SETTLES, `task ${task.id} ended before its deadline`);
  }

  enqueue(task, delay) {
    const joinedAfter = ++this.tick;
    Object.assign(task, { state: 'waiting', since: this.now, readyAt: this.now + delay, joinedAfter });
    task.joinedBy = delay ? Infinity : joinedAfter;
  }

  started(task) {
    const { oracle } = task.queue;
    this.endGraces(task.isTurn && !task.queue.plan.hearsStart ? undefined : task);
    oracle.checkStart(task, this.now);
    const charges = oracle.limitsOn(task).map((limit) => [limit, limit.charge(task.cost)]);
    task.attempt = { task, charges, cost: task.cost, freeAt: Infinity };
    oracle.attempts.push(task.attempt);
    task.attempts++;
    task.place ??= ++this.tick;
    task.state = 'running';
  }

  /** The function has returned control, so its call is on its way. */
  departed({ task, charges }) {
    const { maxTransit = 0 } = task.queue.oracle.options;
    const date = this.now + (task.isTurn && maxTransit === Infinity ? 0 : maxTransit);
    for (const [limit, charge] of charges) limit.dateBy(charge, date);
  }

  free(attempt, at) {
    attempt.freeAt = Math.min(attempt.freeAt, at);
    for (const [, charge] of attempt.charges) charge.freeAt = attempt.freeAt;
  }

  /** The task has moved on. If its function has not returned, it keeps its slot for the grace. */
  abandon({ attempt, queue, state, isTurn }) {
    if (state !== 'running' || attempt.freeAt <= this.now) return;
    const { abortGrace = 30_000, maxTransit } = queue.oracle.options;
    if (isTurn) {
      this.departed(attempt);
      this.free(attempt, this.now);
    } else if (!attempt.called) this.finished(attempt);
    else if (abortGrace > 0) attempt.graceEndsAt = this.now + abortGrace;
    else if (maxTransit === Infinity) this.finished(attempt);
    else this.free(attempt, this.now);
  }

  /**
   * A grace ends when its queue gets to it, which a stall delays. The queue's count of running tasks tells when, and
   * `checkAtRest` makes sure that it does.
   */
  endGraces(starting) {
    for (const queue of this.queues) {
      const running = queue.oracle.running(this.now);
      const ended = running.length - queue.real.running + Number(starting?.queue === queue);
      const due = running
        .filter((attempt) => attempt.graceEndsAt <= this.now)
        .sort((a, b) => a.graceEndsAt - b.graceEndsAt);
      for (const attempt of due.slice(0, Math.max(0, ended))) {
        if (queue.oracle.options.maxTransit === Infinity) this.finished(attempt);
        else this.free(attempt, this.now);
      }
    }
  }

  finished(attempt) {
    this.free(attempt, this.now);
    for (const [limit, charge] of attempt.charges) limit.dateBy(charge, this.now);
  }

  run(task, { signal, setCost, attempt: number }) {
    const { plan, queue } = task;
    if (!queue.plan.hearsStart) this.guarded(() => this.started(task));
    const { attempt } = task;
    if (!attempt) return undefined;
    attempt.called = true;
    if (plan.inside && number === 1) this.guarded(() => this.act(plan.inside));
    const fails = number <= (plan.fails ?? 0);
    const error = plan.failsBy === 'refusal' ? new RetryAfterError(40) : PLANNED;
    const promise = new Promise((resolve, reject) => {
      let over = false;
      const end = () => {
        if (over) return;
        if (plan.setCost) {
          queue.oracle.corrected(task, attempt.cost, { ...attempt.cost, ...given(plan.setCost) });
          attempt.cost = { ...attempt.cost, ...given(plan.setCost) };
          for (const [limit, charge] of attempt.charges) limit.correct(charge, attempt.cost, this.now);
          // A higher cost can block the key until the attempt ends, and a blocked key loses its place.
          queue.oracle.observe(this.now);
          setCost(plan.setCost);
        }
        if (fails) reject(error);
        else resolve(task.id);
      };
      if (plan.obeysSignal) {
        signal.addEventListener('abort', () => {
          over = true;
          reject(signal.reason);
        });
      }
      if (plan.takes) this.clock.after(plan.takes, end);
      else end();
    });
    // Attached last, so that it runs just before the queue's own callback. A batch's result takes two steps more.
    (task.isBatch ? promise.then().then() : promise).then(
      () => this.finished(attempt),
      (reason) => {
        this.finished(attempt);
        if (reason.name === 'RetryAfterError') queue.oracle.hold(task.key, this.now + reason.retryAfterMs);
      },
    );
    this.departed(attempt);
    if (fails && plan.failsBy === 'throwing' && !plan.takes && !signal.aborted && !task.isBatch) throw error;
    return promise;
  }

  addTask(queue, plan, task = {}) {
    const { key, priority = 0, cost = { calls: 1 }, delay = 0, gap, maxWait } = plan.options;
    // With `maxWait: 0` a delayed task has one chance, however late the timer that ends its delay.
    const patience = maxWait ?? queue.plan.options.maxWait ?? Infinity;
    const deadline = this.now + delay + patience;
    task.id ??= this.nextId++;
    task.tenant = queue.plan.tenants && plan.options.tenant;
    Object.assign(task, { queue, plan, key, priority, cost, gap, deadline, patience, attempts: 0 });
    task.lane = JSON.stringify([task.tenant, key]);
    task.endsBy = this.now + (plan.options.deadline ?? queue.plan.options.deadline ?? Infinity);
    this.enqueue(task, delay);
    this.tasks.push(task);
    queue.oracle.tasks.push(task);
    return task;
  }

  /** Each way has one caller for its task, and so must keep every rule of a plain push. */
  push(queue, plan) {
    const via = this.via ?? plan.via;
    if (via === 'map') return void this.pushByMap(queue, plan);
    const task = this.addTask(queue, plan);
    const signal = this.controllers[plan.signal]?.signal;
    const options = { ...plan.options, tenant: task.tenant, id: task.id, data: task };
    const run = (context) => this.run(task, context);
    // A batch takes no delay, and is always one call.
    task.isBatch = via === 'batch' && !options.delay && (options.cost?.calls ?? 1) === 1;
    if (task.isBatch) {
      const send = async (_items, context) => [await run(context)];
      const { delay: _, ...rest } = options;
      task.promise = batch(queue.real, send, { ...rest, maxSize: 1 })(task.id, { signal });
    } else
      task.promise = queue.real.push(run, {
        ...options,
        signal,
        ...(['dedupe', 'replace'].includes(via) && { [via]: task.id }),
      });
    this.follow(task, task.promise);
  }

  /** A map pushes a moment later, or once there is room, and works out its options just before. */
  pushByMap(queue, plan) {
    const task = { id: this.nextId++ };
    const signal = () => this.addTask(queue, plan, task) && this.controllers[plan.signal]?.signal;
    const results = queue.real.map([task], (item, context) => this.run(item, context), {
      ...plan.options,
      tenant: queue.plan.tenants && plan.options.tenant,
      signal,
      id: task.id,
    });
    this.follow(
      task,
      results.next().then(({ value }) => value),
    );
  }

  follow(task, promise) {
    promise.then(
      (result) => Object.assign(task, { settled: { result } }),
      (error) => Object.assign(task, { settled: { error } }),
    );
  }

  tryTake(queue, { key, tenant, priority }) {
    // Anything that is due goes first, and must not find this turn in the line.
    queue.real.configure({});
    const task = this.addTask(queue, { options: { key, tenant, priority } });
    task.isTurn = true;
    const taken = queue.real.tryTake({ key, tenant: task.tenant, priority, data: task });
    ensure(taken === (task.attempts === 1), 'All or none', `tryTake said ${taken}`);
    Object.assign(task, { state: 'ended', settled: task.outcome });
  }

  observe() {
    this.endGraces();
    for (const { oracle } of this.queues) oracle.observe(this.now);
  }

  act(step, isAtTop = false) {
    const queue = this.queues[step.queue];
    const { real, oracle } = queue;
    const task = oracle.tasks[step.task % oracle.tasks.length];
    const isWaiting = task?.state === 'waiting' && !task.isTurn;
    // Whether a policy that keys may share is one key's own depends on who has had it so far.
    const ofKey = queue.plan.shares.includes('perKey') ? undefined : oracle.limitsOfKey(step.key);
    const own = step.key === undefined ? oracle.limits : ofKey;
    const configure = (options) => {
      Object.assign(oracle.options, given(options));
      this.observe();
    };
    this.observe();
    const actions = {
      push: () => {
        for (let count = 0; count < step.count; count++) this.push(queue, step);
      },
      tryTake: () => this.tryTake(queue, step),
      abort: () => this.controllers[step.signal].abort(PLANNED),
      cancel: () => {
        if (!task || task.isTurn) return;
        const found = real.cancel(step.byId || !task.promise ? task.id : task.promise);
        ensure(!found || task.state === 'ended', SETTLES, `task ${task.id} outlived its cancel`);
      },
      setPriority: () => {
        if (!isWaiting || task.priority === step.priority) return;
        task.priority = step.priority;
        task.joinedAfter = ++this.tick;
        if (task.joinedBy < Infinity) task.joinedBy = task.joinedAfter;
        this.observe();
        real.setPriority(task.id, step.priority);
      },
      clear: () => real.clear({ key: step.key, tenant: step.tenant }),
      cancelWhere: () => {
        const chosen = oracle.waiting().filter((each) => each.priority === step.priority && !each.isTurn);
        real.cancel(({ data }) => chosen.includes(data));
        ensure(!isAtTop || chosen.every((each) => each.state === 'ended'), SETTLES, 'a task outlived its cancel');
      },
      whenNoneRunning: () => {
        queue.awaitsNone = (queue.awaitsNone ?? 0) + 1;
        real.whenNoneRunning().then(() => queue.awaitsNone--);
      },
      pause: () => {
        configure({ paused: true });
        real.pause();
      },
      resume: () => {
        configure({ paused: false });
        real.resume();
      },
      configure: () => {
        configure(step.options);
        real.configure(step.options);
      },
      holdFor: () => {
        oracle.hold(step.key, this.now + step.ms);
        real.holdFor(step.ms, { key: step.key });
      },
      update: () => {
        const policy = this.policies[step.policy % this.policies.length];
        policy.oracle.update(step.limit, this.now);
        policy.real.update({ limit: step.limit });
      },
      reset: () => {
        if (!own) return;
        for (const limit of own) limit.forget(this.now);
        oracle.holds.delete(step.key);
        this.observe();
        real.reset({ key: step.key });
      },
      // Only downwards, where it is a charge under every policy. The contract tests also raise it.
      setRemaining: () => {
        const rates = (own ?? []).filter(({ rule }) => rule.kind !== 'concurrency' && !rule.unit);
        const [limit] = rates.sort((a, b) => b.rule.interval - a.rule.interval);
        if (!limit || !isAtTop || limit.remaining(this.now) < 1) return;
        limit.lowerTo(0, this.now);
        this.observe();
        real.setRemaining(0, { key: step.key });
      },
      usage: () => {
        if (!own || !isAtTop) return;
        const expected = own.map((limit) => Math.max(0, limit.remaining(this.now)));
        const matches = (limits) => expected.every((left, index) => Math.abs(limits[index].remaining - left) < 1e-6);
        real
          .usage({ key: step.key })
          .then((limits) => this.guarded(() => ensure(matches(limits), 'All or none', 'usage is off')));
      },
      replan: () => real.configure({ perKey: queue.perKey }),
      close: () => {
        if (!step.cancel) configure({ paused: false });
        queue.closing = true;
        real.close({ cancel: step.cancel }).then(() => Object.assign(queue, { closing: false }));
        configure({ paused: real.isPaused });
      },
      listen: () => {
        if (step.event === 'start' && !queue.plan.hearsStart) return;
        real.once(step.event, () => {
          this.guarded(() => this.act(step.inside));
          if (step.throws) throw PLANNED;
        });
      },
    };
    actions[step.do]();
    this.observe();
  }

  /** The first tasks of the other queues and keys that use a shared limit. */
  rivalsFor(limit, task) {
    return this.queues.flatMap(({ oracle }) => {
      const isRival = (other) =>
        other.queue !== task.queue || (other.lane !== task.lane && !oracle.limits.includes(limit));
      const heads = oracle.isStopped(this.now) ? [] : [...oracle.heads(this.now).values()].flat();
      // One that must leave a reserve is never ahead of another queue's task that need not.
      const givesWay = (other) =>
        other.queue !== task.queue && oracle.shareOf(other) > 0 && task.queue.oracle.shareOf(task) === 0;
      return heads.filter((other) => isRival(other) && !givesWay(other) && oracle.limitsOn(other).includes(limit));
    });
  }

  /** Whether a rival may have the turn: one that a shared limit has no room for, or that stands behind such a one. */
  isReserved(limit, task) {
    const lacksRoom = (each, other) => !each.fits(other.cost, this.now, other.queue.oracle.shareOf(other));
    const isStuck = (each, rival) =>
      lacksRoom(each, rival) || (each !== limit && this.rivalsFor(each, rival).some((third) => lacksRoom(each, third)));
    const waitsOnShared = (rival) =>
      rival.queue.oracle.limitsOn(rival).some((each) => each.isShared && isStuck(each, rival));
    return limit.isShared && this.rivalsFor(limit, task).some(waitsOnShared);
  }

  /** Called when no timer is overdue and no callback is pending. */
  checkAtRest() {
    const { now } = this;
    this.endGraces();
    if (this.violations.length > 0) throw this.violations[0];
    for (const task of this.tasks) {
      if (task.joinedBy === Infinity && task.readyAt <= now) task.joinedBy = ++this.tick;
      if (task.state === 'ended') {
        const [got, told] = [task.settled, task.outcome];
        ensure(
          got?.result === told?.result && got?.error === told?.error && !got === !told,
          SETTLES,
          `task ${task.id} did not settle as announced`,
        );
        continue;
      }
      ensure(!task.settled, SETTLES, `task ${task.id} settled unannounced`);
      ensure(!this.controllers[task.plan.signal]?.signal.aborted, SETTLES, `task ${task.id} outlived its signal`);
      ensure(task.attempts > 0 || now < task.deadline, SETTLES, `task ${task.id} outlived its maxWait`);
      ensure(now < task.endsBy, SETTLES, `task ${task.id} outlived its deadline`);
      const neverFits = task.queue.oracle.limitsOn(task).some((limit) => limit.amountOf(task.cost) > limit.capacity);
      ensure(task.state !== 'waiting' || !neverFits, SETTLES, `task ${task.id} waits for what can never fit`);
    }
    for (const { real, oracle } of this.policies) {
      const expected = Math.max(0, oracle.remaining(now));
      ensure(
        Math.abs(real.remaining() - expected) < 1e-6,
        'All or none',
        `${oracle.rule.kind} has ${real.remaining()} left at ${now}, not ${expected}`,
      );
    }
    let busy = 0;
    for (const { real, oracle, announced, closing, awaitsNone } of this.queues) {
      oracle.observe(now);
      oracle.checkNotIdle(now, (limit, task) => this.isReserved(limit, task));
      const [size, running] = [oracle.waiting().length, oracle.running(now)];
      ensure(real.size === size && real.running === running.length, TIDY, `the counts are off at ${now}`);
      for (const tenant of ['a', 't', 'u']) {
        const counts = real.stats({ tenant });
        const expected = [oracle.waiting(), running.map(({ task }) => task)].map(
          (tasks) => tasks.filter((task) => task.tenant === tenant).length,
        );
        ensure(
          `${[counts.size, counts.running]}` === `${expected}`,
          TIDY,
          `the counts of tenant ${tenant} are off at ${now}`,
        );
      }
      ensure(!running.some((attempt) => attempt.graceEndsAt <= now), 'Never idle', 'a slot outlived its grace');
      ensure((announced.busy ?? false) === size + running.length > 0, SETTLES, 'busy or drain is missing');
      ensure(!awaitsNone || running.length > 0, SETTLES, 'whenNoneRunning did not resolve');
      const listed = real.tasks().filter(({ state }) => state !== 'running');
      const isListed = ({ data, state }) => data.state === 'waiting' && (state === 'delayed') === data.readyAt > now;
      ensure(listed.length === size && listed.every(isListed), TIDY, `tasks() is off at ${now}`);
      ensure(size === 0 || real.inspect().blockedBy, 'Never idle', `nothing is said to block at ${now}`);
      ensure(!closing || announced.busy, SETTLES, 'close did not resolve');
      if (announced.busy) busy++;
    }
    ensure(this.clock.libraryTimers() <= busy, TIDY, `${this.clock.libraryTimers()} timers for ${busy} busy queues`);
    this.controllers.forEach(({ signal }, index) => {
      const inUse = this.tasks.some((task) => task.state !== 'ended' && task.plan.signal === index);
      ensure(getEventListeners(signal, 'abort').length === Number(inUse), TIDY, `signal ${index} has a stray listener`);
    });
  }

  /** Fires the timers up to `until`, and checks the last millisecond before each. */
  async advance(until) {
    for (let fired = 0; ; fired++) {
      ensure(fired < 50_000, 'Nothing left behind', 'the timers never end');
      await settle();
      this.endGraces();
      const timer = this.clock.next();
      if (!(timer?.at <= this.now)) {
        this.checkAtRest();
        const lastQuiet = Math.min(until, (timer?.at ?? Infinity) - 1);
        if (lastQuiet > this.now && lastQuiet < Infinity) {
          this.clock.now = lastQuiet;
          this.checkAtRest();
        }
      }
      if (!timer || timer.at > until) return;
      this.clock.fire(timer);
    }
  }

  async play(steps) {
    for (const step of steps) {
      if (step.do === 'wait') await this.advance(this.now + step.ms);
      else if (step.do === 'stall') {
        await settle();
        this.endGraces();
        this.clock.now += step.ms;
      } else this.act(step, true);
    }
    // A listener may pause a queue again.
    do {
      for (const queue of [0, 1]) this.act({ do: 'resume', queue });
      await this.advance(Infinity);
    } while (this.queues.some(({ real }) => real.isPaused));
    for (const task of this.tasks) ensure(task.state === 'ended', SETTLES, `task ${task.id} is still ${task.state}`);
  }
}

/** Throws if the scenario breaks a guarantee. Gives the number of attempts that it saw.
 * With `via`, all tasks are pushed in that way, and it also gives a log of their events. */
export async function simulate(scenario, via = undefined) {
  const clock = installClock(scenario.earlyTimers);
  const simulation = new Simulation(scenario, clock, via);
  try {
    await simulation.play(scenario.steps);
    return { attempts: simulation.tasks.reduce((total, task) => total + task.attempts, 0), log: simulation.log };
  } finally {
    // A failed run must not leave tasks that keep the process alive or start in the next run.
    for (const { real } of simulation.queues) void real.close({ cancel: true });
    await settle();
    clock.uninstall();
  }
}
