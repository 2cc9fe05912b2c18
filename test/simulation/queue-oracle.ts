/** A broken guarantee. Its name leads the message, so that a planted fault can be matched to what it broke. */
export function ensure(holds, guarantee, detail) {
  if (!holds) throw new Error(`${guarantee}: ${detail}`);
}

/** What one queue may and must do, from a plain list of its tasks. A `lane` is the tasks of one tenant at one key. */
export class QueueOracle {
  tasks = [];
  attempts = [];
  holds = new Map();
  /** For each lane, the other lanes of its tenant that have started a task while it could have. */
  #passedBy = new Map();
  /** For each tenant that could have started all the while, how much more each other has had for its weight meanwhile. */
  #leads = new Map();
  /** Among tenants, the lanes of a key that has had to wait may first have to make up for what their tenants have had. */
  #hasWaited = new Set();
  /** The most that one turn has counted, and all corrections together. */
  #largest = 0;
  #corrections = 0;

  constructor(options, limits, limitsOfKey, tenants = undefined) {
    this.tenants = tenants;
    this.options = { concurrency: Infinity, maxQueued: Infinity, enabled: true, ...options };
    this.limits = limits;
    this.limitsOfKey = limitsOfKey;
  }

  waiting() {
    return this.tasks.filter((task) => task.state === 'waiting');
  }

  running(now) {
    return this.attempts.filter((attempt) => attempt.freeAt > now);
  }

  limitsOn(task) {
    return this.options.enabled ? [...this.limits, ...this.#ownLimits(task)] : [];
  }

  #ownLimits(task) {
    return [...this.limitsOfKey(task.key), ...(this.tenants?.limitsOf(task.tenant) ?? [])];
  }

  #amountOf(task, cost = task.cost) {
    return this.tenants ? (cost[this.tenants.fairBy] ?? 0) / this.tenants.weightOf(task.tenant) : 0;
  }

  corrected(task, before, after) {
    this.#corrections += Math.abs(this.#amountOf(task, after) - this.#amountOf(task, before));
  }

  /** The share of each limit that the task must leave unused. */
  shareOf({ priority }) {
    const { reserve, enabled } = this.options;
    return enabled && priority < reserve?.priority ? reserve.share : 0;
  }

  #leavesSlots(task, now) {
    const [running, share] = [this.running(now).length, this.shareOf(task)];
    return share === 0 || running === 0 || running + 1 <= (1 - share) * this.options.concurrency + 1e-9;
  }

  hold(key, until) {
    this.holds.set(key, Math.max(this.holds.get(key) ?? 0, until));
  }

  isStopped(now) {
    return this.options.paused || this.holds.get(undefined) > now;
  }

  #hasSlot(now) {
    return !this.isStopped(now) && (!this.options.enabled || this.running(now).length < this.options.concurrency);
  }

  #gapAllows(task, now) {
    const before = this.attempts.filter((attempt) => attempt.task.key === task.key);
    return !task.gap || Math.max(task.since, ...before.map((attempt) => attempt.freeAt)) + task.gap <= now;
  }

  #keyAllows(task, now, counts = (_limit) => true) {
    const limits = this.options.enabled ? this.#ownLimits(task).filter(counts) : [];
    return (
      task.readyAt <= now &&
      !(this.holds.get(task.key) > now) &&
      this.#gapAllows(task, now) &&
      limits.every((l) => l.fits(task.cost, now, this.shareOf(task)))
    );
  }

  /** The moment at which a delayed task joins its line is known only within bounds, so a key can have several heads. */
  #isSurelyAhead(a, b) {
    if (a.priority !== b.priority) return a.priority > b.priority;
    return a.keepsPlace || b.keepsPlace
      ? a.keepsPlace && !(b.keepsPlace && b.place <= a.place)
      : a.joinedBy < b.joinedAfter;
  }

  /** For each lane, the tasks that may be first in its line. */
  heads(now) {
    const ready = this.waiting().filter((task) => task.readyAt <= now || task.keepsPlace);
    const heads = new Map();
    for (const task of ready) {
      if (ready.some((other) => other.lane === task.lane && this.#isSurelyAhead(other, task))) continue;
      heads.set(task.lane, [...(heads.get(task.lane) ?? []), task]);
    }
    return heads;
  }

  /**
   * Whether the task is free of its key and tenant. It may wait behind another lane's task that one of those two has no
   * room for, which keeps its turn there.
   */
  #isFree(task, heads, now, isInTheWay = (_limit, _task) => false) {
    const limits = (of, scope) =>
      scope === 'key' ? this.limitsOfKey(of.key) : (this.tenants?.limitsOf(of.tenant) ?? []);
    const isKeptBy = (other, scope) =>
      other[scope] === task[scope] &&
      ((scope === 'key' && !this.#gapAllows(other, now)) ||
        (this.options.enabled &&
          limits(other, scope).some((l) => !l.fits(other.cost, now, this.shareOf(other)) || isInTheWay(l, other))));
    const isBehind = (other) => other.lane !== task.lane && (isKeptBy(other, 'key') || isKeptBy(other, 'tenant'));
    return this.#keyAllows(task, now) && ![...heads.values()].flat().some(isBehind);
  }

  /** The lanes that only the queue's own limits can be holding back, with their first task. */
  #contenders(now) {
    const all = this.heads(now);
    const isFree = (task) => this.#isFree(task, all, now) && !this.#ownLimits(task).some((limit) => limit.isShared);
    return new Map([...all].flatMap(([lane, heads]) => (heads.every(isFree) ? [[lane, heads[0]]] : [])));
  }

  /** A lane or tenant that could not have started, or changed its priority, is owed no turn. */
  observe(now) {
    const contenders = this.#contenders(now);
    const heads = this.heads(now);
    for (const key of this.#hasWaited)
      if (!this.waiting().some((task) => task.key === key)) this.#hasWaited.delete(key);
    for (const [lane, [{ key }]] of heads) if (this.tenants && !contenders.has(lane)) this.#hasWaited.add(key);
    // Nor is one whose delayed tasks may not have joined the line yet.
    const isOwed = (lane, priority) =>
      contenders.get(lane)?.priority === priority && !heads.get(lane).every((task) => task.joinedBy === Infinity);
    for (const [lane, { priority }] of this.#passedBy) if (!isOwed(lane, priority)) this.#passedBy.delete(lane);
    for (const [tenant, { lane, priority }] of this.#leads) if (!isOwed(lane, priority)) this.#leads.delete(tenant);
    return contenders;
  }

  checkStart(task, now) {
    ensure(task.state === 'waiting', 'Every promise settles once', `task ${task.id} started while ${task.state}`);
    ensure(this.#hasSlot(now), 'Never over', `task ${task.id} started with no slot, or in a pause or hold`);
    ensure(this.#leavesSlots(task, now), 'Never over', `task ${task.id} took a slot of the reserve`);
    ensure(this.#keyAllows(task, now), 'Never over', `task ${task.id} broke a rule of its key`);
    for (const limit of this.limitsOn(task)) {
      ensure(
        limit.fits(task.cost, now, this.shareOf(task)),
        'Never over',
        `task ${task.id} broke ${limit.rule.kind} at ${now}`,
      );
    }
    ensure(
      task.attempts > 0 || task.patience === 0 || now <= task.deadline,
      'In order',
      `task ${task.id} started after its maxWait`,
    );
    ensure(this.heads(now).get(task.lane).includes(task), 'In order', `task ${task.id} overtook one of its lane`);
    const rivals = [...this.observe(now).values()].filter(({ lane }) => lane !== task.lane);
    for (const { lane, key, tenant, priority } of rivals) {
      ensure(priority <= task.priority, 'In order', `task ${task.id} overtook a higher priority in lane ${lane}`);
      if (priority < task.priority || tenant !== task.tenant || this.#hasWaited.has(key)) continue;
      const passed = this.#passedBy.get(lane) ?? { priority, lanes: new Set() };
      ensure(!passed.lanes.has(task.lane), 'In order', `lane ${task.lane} had two turns before lane ${lane} had one`);
      passed.lanes.add(task.lane);
      this.#passedBy.set(lane, passed);
    }
    this.#checkShare(task, rivals);
    this.tookTurn(task);
  }

  /** A tenant that waits is not passed by more than it may itself have been ahead: two of the largest turns. */
  #checkShare(task, rivals) {
    const others = rivals.filter(({ tenant, priority }) => tenant !== task.tenant && priority === task.priority);
    for (const { lane, tenant, priority } of new Map(others.map((other) => [other.tenant, other])).values()) {
      const owed = this.#leads.get(tenant) ?? { lane, priority, by: new Map() };
      const lead = owed.by.get(task.tenant) ?? 0;
      const most = 2 * this.#largest + this.#corrections + 1e-6;
      ensure(lead <= most, 'In order', `tenant ${task.tenant} is ${lead} ahead of tenant ${tenant}`);
      this.#leads.set(tenant, { ...owed, by: owed.by.set(task.tenant, lead + this.#amountOf(task)) });
    }
  }

  tookTurn(task) {
    this.#passedBy.delete(task.lane);
    this.#largest = Math.max(this.#largest, this.#amountOf(task));
    const by = this.#leads.get(task.tenant)?.by ?? [];
    for (const [other, lead] of by) by.set(other, lead - this.#amountOf(task));
  }

  /** `isReserved(limit, task)` tells whether someone else may rightly have the turn on a shared limit. */
  checkNotIdle(now, isReserved) {
    if (!this.#hasSlot(now)) return;
    const all = this.heads(now);
    const allowed = [...all.values()].map((heads) => ({
      // A task that has the turn keeps it until it is asked again, though another queue drains a limit of its key.
      heads: heads.filter((task) => this.#keyAllows(task, now, (limit) => !limit.isShared)),
      surely: heads.every(
        (task) => this.#isFree(task, all, now, isReserved) && !this.limitsOn(task).some((l) => isReserved(l, task)),
      ),
    }));
    const top = Math.max(...allowed.filter((key) => key.surely).map((key) => key.heads[0].priority));
    if (top === -Infinity) return;
    // Any of these may have the turn, and one that waits on the queue's limits keeps it.
    const turnHolders = allowed.flatMap((key) => key.heads).filter((task) => task.priority >= top);
    const mustWait = (task) =>
      !this.#leavesSlots(task, now) ||
      (this.options.enabled &&
        this.limits.some((l) => !l.fits(task.cost, now, this.shareOf(task)) || isReserved(l, task)));
    ensure(turnHolders.some(mustWait), 'Never idle', `one of ${turnHolders.map((t) => t.id)} could start at ${now}`);
  }
}
