/** A broken guarantee. Its name leads the message, so that a planted fault can be matched to what it broke. */
export function ensure(holds, guarantee, detail) {
  if (!holds) throw new Error(`${guarantee}: ${detail}`);
}

/** What one queue may and must do, from a plain list of its tasks. */
export class QueueOracle {
  tasks = [];
  attempts = [];
  holds = new Map();
  /** For each key, the other keys that have started a task while it could have. */
  #passedBy = new Map();

  constructor(options, limits, limitsOfKey) {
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
    return this.options.enabled ? [...this.limits, ...this.limitsOfKey(task.key)] : [];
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
    const limits = this.options.enabled ? this.limitsOfKey(task.key).filter(counts) : [];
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

  /** For each key, the tasks that may be first in its line. */
  heads(now) {
    const ready = this.waiting().filter((task) => task.readyAt <= now || task.keepsPlace);
    const heads = new Map();
    for (const task of ready) {
      if (ready.some((other) => other.key === task.key && this.#isSurelyAhead(other, task))) continue;
      heads.set(task.key, [...(heads.get(task.key) ?? []), task]);
    }
    return heads;
  }

  /** The keys that only the queue's own limits can be holding back, with their priority. */
  #contenders(now) {
    const isFree = (task) => this.#keyAllows(task, now) && !this.limitsOfKey(task.key).some((limit) => limit.isShared);
    const free = [...this.heads(now)].filter(([, heads]) => heads.every(isFree));
    return new Map(free.map(([key, heads]) => [key, heads[0].priority]));
  }

  /** A key that could not have started, or changed its priority, is owed no turn. */
  observe(now) {
    const contenders = this.#contenders(now);
    for (const [key, { priority }] of this.#passedBy) if (contenders.get(key) !== priority) this.#passedBy.delete(key);
    // Nor is one whose delayed tasks may not have joined the line yet.
    for (const [key, heads] of this.heads(now))
      if (heads.every((task) => task.joinedBy === Infinity)) this.#passedBy.delete(key);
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
    ensure(this.heads(now).get(task.key).includes(task), 'In order', `task ${task.id} overtook one of its key`);
    for (const [key, priority] of this.observe(now)) {
      if (key === task.key) continue;
      ensure(priority <= task.priority, 'In order', `task ${task.id} overtook a higher priority of key ${key}`);
      if (priority < task.priority) continue;
      const passed = this.#passedBy.get(key) ?? { priority, keys: new Set() };
      ensure(!passed.keys.has(task.key), 'In order', `key ${task.key} had two turns before key ${key} had one`);
      passed.keys.add(task.key);
      this.#passedBy.set(key, passed);
    }
    this.tookTurn(task.key);
  }

  tookTurn(key) {
    this.#passedBy.delete(key);
  }

  /** `isReserved(limit, task)` tells whether someone else may rightly have the turn on a shared limit. */
  checkNotIdle(now, isReserved) {
    if (!this.#hasSlot(now)) return;
    const allowed = [...this.heads(now).values()].map((heads) => ({
      // A task that has the turn keeps it until it is asked again, though another queue drains a limit of its key.
      heads: heads.filter((task) => this.#keyAllows(task, now, (limit) => !limit.isShared)),
      surely: heads.every(
        (task) => this.#keyAllows(task, now) && !this.limitsOn(task).some((l) => isReserved(l, task)),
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
