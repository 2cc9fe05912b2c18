import { MIDNIGHT } from './clock.js';

const EPSILON = 1e-7;
const sum = (charges) => charges.reduce((total, charge) => total + charge.amount, 0);

/**
 * One limit, worked out from its whole history at every question. It shares no code with the library: no running
 * totals, no lazy state and nothing to get out of step.
 */
export class LimitOracle {
  /** `date` is when a charge counts from, which may be in the future; `running` is for concurrency. */
  charges = [];
  /** Corrections that count as charges of their own. */
  debts = [];
  #order = 0;

  constructor(rule, isShared = false) {
    this.rule = rule;
    this.isShared = isShared;
    this.limits = [{ date: -Infinity, order: 0, limit: rule.limit }];
  }

  get limit() {
    return this.limits.at(-1).limit;
  }

  get capacity() {
    return { tokenBucket: this.rule.burst, spacing: Infinity }[this.rule.kind] ?? this.limit;
  }

  amountOf(cost) {
    if (this.rule.unit) return cost.tokens ?? 0;
    return this.rule.kind === 'concurrency' ? 1 : cost.calls;
  }

  update(limit, now) {
    this.limits.push({ date: now, order: ++this.#order, limit });
  }

  charge(cost) {
    const charge = { amount: this.amountOf(cost), date: Infinity, freeAt: Infinity };
    charge.total = charge.amount;
    this.charges.push(charge);
    return charge;
  }

  /** Dates the calls that have left, and ends their corrections. */
  #close(now) {
    for (const charge of this.charges.filter(({ hasLeft }) => hasLeft).sort((a, b) => a.date - b.date)) {
      this.dateBy(charge, now);
      charge.isClosed = true;
    }
  }

  forget(now) {
    if (this.rule.kind === 'concurrency') return;
    this.#close(now);
    [this.charges, this.debts] = [this.charges.filter(({ isClosed }) => !isClosed), []];
  }

  lowerTo(amount, now) {
    this.#close(now);
    const change = this.#left(now, false) - amount;
    if (change > 0) this.debts.push({ amount: change, date: now, order: ++this.#order });
  }

  dateBy(charge, date) {
    charge.hasLeft = true;
    if (charge.date > date) Object.assign(charge, { date, order: ++this.#order });
  }

  correct(charge, cost, now) {
    if (charge.isClosed) return;
    const change = this.amountOf(cost) - charge.total;
    charge.total += change;
    if (charge.amount === 0 && charge.date <= now) {
      Object.assign(charge, { amount: change, date: now, order: ++this.#order });
      return;
    }
    const { kind, interval } = this.rule;
    const rewritesHistory =
      kind === 'concurrency' ||
      charge.date > now ||
      (['tokenBucket', 'weightedWindow'].includes(kind) && change < 0) ||
      (['slidingWindow', 'weightedWindow'].includes(kind) && now < charge.date + interval);
    if (rewritesHistory) charge.amount += change;
    else if (change !== 0) this.debts.push({ amount: change, date: now, order: ++this.#order, corrects: charge });
  }

  /** What is left, without the calls that are still on their way. */
  #left(now, exactly) {
    const { kind, interval, burst } = this.rule;
    const dated = [...this.charges, ...this.debts].filter((charge) => charge.date <= now && charge.amount !== 0);
    const spent = dated.filter((charge) => charge.amount > 0);
    const inWindow = this.limit - sum(spent.filter((charge) => now < charge.date + interval));
    if (kind === 'slidingWindow') return inWindow;
    if (kind === 'weightedWindow') {
      const room = roomAtWorstPhase(spent, this.limit, interval, now);
      return Math.min(inWindow, exactly ? room : Math.floor(room + EPSILON));
    }
    const history = [...dated, ...this.limits.slice(1), { date: now, order: Infinity }];
    history.sort((a, b) => a.date - b.date || a.order - b.order);
    const dayOf = (date) => Math.floor((date - MIDNIGHT) / interval) * interval + MIDNIGHT;
    if (kind.endsWith('Window'))
      return replayWindows(history, this.limits[0].limit, interval, kind === 'fixedWindow' ? Number : dayOf);
    const replay = { tokenBucket: replayBucket, spacing: replaySpacing }[kind];
    return replay(history, this.limits[0].limit, interval, burst);
  }

  /** A weighted window states a whole number, unless asked `exactly`. */
  remaining(now, exactly = false) {
    if (this.rule.kind === 'concurrency') return this.limit - sum(this.charges.filter((c) => c.freeAt > now));
    const onTheirWay = sum(this.charges.filter((charge) => charge.date > now));
    return this.rule.kind === 'spacing' && onTheirWay > 0 ? 0 : this.#left(now, exactly) - onTheirWay;
  }

  /** Whether it leaves this share unused, or else finds the limit wholly unused. */
  fits(cost, now, share = 0) {
    const amount = this.amountOf(cost);
    if (amount === 0) return true;
    const left = this.remaining(now, true) + EPSILON;
    if (this.rule.kind === 'spacing') return left >= 1;
    return amount <= left && (left - amount >= share * this.capacity || left >= this.capacity);
  }
}

/** What the strictest weighted server would take, judged 1 ms ago, with a sum that is falling counted as just below. */
function roomAtWorstPhase(charges, limit, interval, now) {
  const since = (time) => sum(charges.filter((charge) => charge.date >= time));
  const starts = charges.flatMap(({ date }) => [date, date + interval]).filter((start) => start + interval >= now);
  const lefts = starts.map((start) => {
    const [current, before] = [since(start), since(start - interval) - since(start)];
    const used = current + before * Math.min(1, (start + interval - now + 1) / interval);
    return before > 0 && start < now ? limit + 1 - used : limit + 1 - used - 10 * EPSILON;
  });
  return Math.min(limit, ...lefts);
}

function replayBucket(history, firstLimit, interval, burst) {
  let [level, at, limit] = [burst, -Infinity, firstLimit];
  for (const event of history) {
    level = Math.min(burst, level + ((event.date - at) * limit) / interval) - (event.amount ?? 0);
    [at, limit] = [event.date, event.limit ?? limit];
  }
  return level;
}

function replaySpacing(history, firstLimit, interval) {
  let [from, owed, limit] = [-Infinity, 0, firstLimit];
  const stillOwed = (at) => Math.max(0, owed - ((at - from) * limit) / interval);
  for (const event of history) {
    limit = event.limit ?? limit;
    if (event.corrects?.date === from && stillOwed(event.date) > EPSILON) owed = Math.max(0, owed + event.amount);
    else if (event.amount > 0) [owed, from] = [event.amount + stillOwed(event.date), event.date];
  }
  return stillOwed(history.at(-1).date) > EPSILON ? 0 : 1;
}

function replayWindows(history, firstLimit, interval, startFor) {
  let [start, used, carriedIn, forgiven, limit] = [-Infinity, 0, 0, 0, firstLimit];
  const debtOut = () => Math.max(0, used + carriedIn - allowed - forgiven);
  const debtAt = (at) => Math.max(0, debtOut() - (Math.floor((at - start) / interval) - 1) * limit);
  let allowed = limit;
  for (const event of history) {
    const isOpen = event.date < start + interval;
    if (event.limit) {
      const debt = debtOut();
      limit = event.limit;
      if (isOpen) allowed = limit;
      forgiven = Math.max(0, used + carriedIn - allowed - debt);
    } else if (event.corrects?.date >= start && (isOpen || debtOut() > 0)) used = Math.max(0, used + event.amount);
    else if (event.amount > 0 && isOpen) used += event.amount;
    else if (event.amount > 0) {
      [carriedIn, start, used, forgiven, allowed] = [debtAt(event.date), startFor(event.date), event.amount, 0, limit];
    }
  }
  const now = history.at(-1).date;
  return now < start + interval ? allowed - carriedIn - used : limit - debtAt(now);
}
