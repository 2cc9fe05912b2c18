import { isCurrent } from '../attempts/attempt.js';
import { attemptOf } from '../attempts/context.js';
import { type Linked, List } from '../collections/list.js';
import { SteadyMap } from '../collections/steady-map.js';
import { CostError } from '../errors.js';
import type { Key } from '../limits/scope.js';
import { type AsyncContext, abortReason, atEndOfTick } from '../platform.js';
import { amountIn, ONE_CALL, slack } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import { type GatheringOperations, GatheringTask } from '../scheduler/gathering-task.js';
import { gatheringOperations } from '../scheduler/sharing-operations.js';
import { type RetryAfterError, withoutNoRetry } from '../task/errors.js';
import { Joiner } from '../task/joiner.js';
import { type Spec, withTerms } from '../task/spec.js';
import { rejection, type TaskContext } from '../task/task.js';
import { now } from '../time/clock.js';
import { ignoreRejections, isPending, isRefusal, outcomeOf, SentItems } from './batch-results.js';
import type { Operations, TaskFn } from './core.js';

type BatchFn = (items: unknown[], context: TaskContext) => unknown;

interface Bounds {
  maxSize: number;
  maxCost: Amounts;
  linger: number;
}

/** Only the items of one key and one tenant go together. */
interface Owner {
  key: string | undefined;
  tenant: string | undefined;
}

const lineOf = ({ key, tenant }: Owner): string => JSON.stringify([key, tenant]);

/** One call of a batched function. */
interface Item {
  item: unknown;
  cost: Amounts;
  owner: Owner;
  signal: AbortSignal | undefined;
  /** The context for a batch that this item leads. */
  context: AsyncContext | undefined;
}

/** The caller of one item. */
class Entry extends Joiner<Key> {
  readonly item: unknown;
  readonly cost: Amounts;

  constructor(spec: Spec, { item, cost, context }: Item) {
    super(spec, context);
    this.item = item;
    this.cost = cost;
  }
}

interface Batch extends Linked<Batch> {
  readonly shared: GatheringTask<Entry>;
  readonly owner: Owner;
  readonly lingersUntil: number;
  sum: Amounts;
  /** `sealed` takes no more items. `sent` has left its key's line. */
  state: 'open' | 'sealed' | 'sent';
  /** Whether items left after it was charged. */
  hasShrunk: boolean;
  /** Of the attempt that has succeeded. */
  results: Map<Entry, unknown> | undefined;
  /** The items that the latest attempt had a refusal for, and what the attempt has failed with for them. */
  refused: { errors: Map<Entry, RetryAfterError>; longest: RetryAfterError } | undefined;
}

const NOTHING: Amounts = { calls: 0 };

function add(sum: Amounts, cost: Amounts, sign = 1): Amounts {
  const changes = Object.entries(cost).map(([unit, amount]) => [
    unit,
    Math.max(0, amountIn(sum, unit) + sign * amount),
  ]);
  return { ...sum, ...Object.fromEntries(changes) };
}

function exceeds(sum: Amounts, bounds: Amounts): string | undefined {
  return Object.keys(bounds).find((unit) => amountIn(sum, unit) > bounds[unit] + slack(bounds[unit]));
}

function chargeFor(sum: Amounts): Amounts {
  return Object.keys(sum).length > 1 ? { ...sum, calls: 1 } : ONE_CALL;
}

/** A batch is charged one call, so an item's plain number counts only for a `maxCost` that is a plain number too. */
function refuseUncounted(cost: Amounts, maxCost: Amounts): void {
  const isPlain = (amounts: Amounts): boolean => Object.keys(amounts).join() === 'calls';
  if (isPlain(cost) && cost.calls > 0 && !('calls' in maxCost))
    throw new CostError(
      "An item's plain cost counts only for maxCost. To charge it, name its unit, as in { tokens: 5 }",
    );
  if (isPlain(maxCost) && Object.keys(cost).length > 0 && !('calls' in cost))
    throw new CostError('A plain maxCost counts only plain costs. Name its unit, as in { tokens: 8000 }');
}

/** Decides which items of one function go together. An owner's last batch takes items until its turn comes. */
export class Batcher {
  readonly #queue: Operations;
  readonly #sharing: GatheringOperations;
  readonly #fn: BatchFn;
  readonly #spec: Spec;
  readonly #bounds: Bounds;
  /** Each owner's batches that have yet to be sent, in order. */
  readonly #lines = new SteadyMap<string, List<Batch>>();

  constructor(queue: Operations, fn: BatchFn, spec: Spec, bounds: Bounds) {
    this.#queue = queue;
    this.#sharing = queue.forSharing(gatheringOperations);
    this.#fn = fn;
    this.#spec = withTerms(spec, { hooks: { ownUnits: bounds.maxCost } });
    this.#bounds = bounds;
  }

  /** Throws on a cost above `maxCost` or in an unknown unit, and if `perKey` does. */
  add(item: Item): Promise<unknown> {
    const { cost, owner, signal } = item;
    const { maxCost, maxSize, linger } = this.#bounds;
    const alone = add(NOTHING, cost);
    const unit = exceeds(alone, maxCost);
    if (unit) throw new CostError(`An item's cost of ${alone[unit]} ${unit} is above maxCost`);
    refuseUncounted(cost, maxCost);
    const entryWith = (delay: number): Entry => new Entry(withTerms(this.#spec, { signal, delay }), item);

    // An item that the queue will refuse goes alone, and is refused as any task is.
    const isRefused = this.#misfit(owner, alone) || signal?.aborted || this.#queue.isClosed();
    const last = this.#lines.get(lineOf(owner))?.last;
    if (last?.state === 'open' && last.shared.isUnstarted && !isRefused) {
      const sum = add(last.sum, cost);
      if (this.#fits(owner, sum, last.shared.callers.size + 1) && last.shared.mayCost(chargeFor(sum))) {
        return this.#join(last, entryWith(Math.max(0, last.lingersUntil - now())), sum);
      }
      this.#seal(last);
    }

    const delay = maxSize > 1 ? linger : 0;
    const [batch, entry] = [this.#open(owner, alone, delay), entryWith(delay)];
    if (maxSize > 1 && linger === 0) {
      batch.shared.gather(entry);
      atEndOfTick(() => batch.shared.release());
    } else batch.shared.begin(entry);
    return entry.promise;
  }

  #misfit(owner: Owner, sum: Amounts): Error | undefined {
    return this.#queue.misfit(this.#specFor(owner, sum));
  }

  #specFor({ key, tenant }: Owner, sum: Amounts, delay = 0): Spec {
    return withTerms({ ...this.#spec, key, cost: chargeFor(sum) }, { tenant, delay });
  }

  #fits(owner: Owner, sum: Amounts, size: number): boolean {
    return size <= this.#bounds.maxSize && !exceeds(sum, this.#bounds.maxCost) && !this.#misfit(owner, sum);
  }

  #join(batch: Batch, entry: Entry, sum: Amounts): Promise<unknown> {
    batch.sum = sum;
    this.#queue.together(() => {
      batch.shared.setCost(chargeFor(sum));
      batch.shared.join(entry);
    });
    if (batch.shared.callers.size >= this.#bounds.maxSize) this.#seal(batch);
    return entry.promise;
  }

  /** The batch is full, so it need not linger. */
  #seal(batch: Batch): void {
    if (batch.state === 'open') batch.state = 'sealed';
    batch.shared.release();
  }

  #open(owner: Owner, sum: Amounts, delay: number): Batch {
    // Each attempt has its own items, since one that has timed out may still be running.
    const sent = new WeakMap<TaskContext, SentItems<Entry>>();
    const [call, spec] = this.#queue.prepare(
      (context) => this.#fn((sent.get(context) as SentItems<Entry>).items, context),
      this.#specFor(owner, sum, delay),
      { fn: this.#fn },
    );
    const run: TaskFn = (context) =>
      this.#send(batch, context, (items) => {
        sent.set(context, items);
        return call(context);
      });
    const shared = new GatheringTask<Entry>(this.#sharing, run, spec, {
      divide: (result) => this.#divide(batch, result),
      errorFor: (entry, error) =>
        error === batch.refused?.longest ? batch.refused?.errors.get(entry as Entry) : error,
      ended: () => this.#leaveLine(batch),
      left: (entry) => this.#shrink(batch, entry as Entry),
      release: () => batch.shared.release(),
      trim: (fits) => {
        let isDone = false;
        this.#queue.together(() => {
          isDone = this.#trim(batch, fits);
        });
        return isDone;
      },
    });
    const unlinked = { previous: undefined, next: undefined };
    const lingersUntil = now() + delay;
    const batch: Batch = {
      ...unlinked,
      shared,
      owner,
      lingersUntil,
      sum,
      state: 'open',
      hasShrunk: false,
      results: undefined,
      refused: undefined,
    };
    (this.#lines.get(lineOf(owner)) ?? this.#lines.add(lineOf(owner), new List())).add(batch);
    return batch;
  }

  #leaveLine(batch: Batch): void {
    if (batch.state === 'sent') return;
    batch.state = 'sent';
    const line = this.#lines.get(lineOf(batch.owner)) as List<Batch>;
    line.remove(batch);
    if (!line.first) this.#lines.delete(lineOf(batch.owner));
  }

  #shrink(batch: Batch, entry: Entry): void {
    batch.sum = add(batch.sum, entry.cost, -1);
    batch.hasShrunk = true;
    batch.shared.setCost(chargeFor(batch.sum));
  }

  async #send(batch: Batch, context: TaskContext, call: (items: SentItems<Entry>) => unknown): Promise<unknown> {
    const { callers } = batch.shared;
    const attempt = attemptOf(context);
    this.#leaveLine(batch);
    // One signal may have several items, and the batch may start before all of them have heard of its abort.
    for (const entry of callers) {
      const { signal } = entry.spec.terms;
      if (signal?.aborted) this.#queue.leave([entry], abortReason(signal));
    }
    if (callers.size === 0) return undefined;
    if (batch.hasShrunk) context.setCost(chargeFor(batch.sum));
    const items = new SentItems([...callers]);
    const given = await call(items);
    ignoreRejections(given);
    if (!isCurrent(attempt)) return given;
    // The call has been made, and would give the same again.
    const extras = attempt.task.extend();
    extras.isFinal = true;
    const results = items.match(given);
    const errors = new Map<Entry, RetryAfterError>();
    const values = [...results.values()];
    if (isPending(values) || values.some(isRefusal)) await this.#answerEach(batch, results, errors);
    if (errors.size > 0) {
      extras.isFinal = false;
      throw this.#keepRefused(batch, errors);
    }
    batch.results = results;
    return given;
  }

  /** Each caller gets its result as that settles, and the batch keeps its slot until all have. Refusals go to `refused`. */
  #answerEach({ shared }: Batch, results: Map<Entry, unknown>, refused: Map<Entry, RetryAfterError>): Promise<unknown> {
    const answered = [...results].map(([entry, result]) => {
      const settle = (value: unknown, outcome: unknown): unknown =>
        isRefusal(value) ? refused.set(entry, value) : shared.answer(entry, outcome);
      return Promise.resolve(result).then(
        (value) => settle(value, outcomeOf(value)),
        (error) => settle(error, rejection(withoutNoRetry(error))),
      );
    });
    return Promise.all(answered);
  }

  /** Only the refused items are left for a retry. Gives the refusal with the longest wait, for the attempt to fail with. */
  #keepRefused(batch: Batch, errors: Map<Entry, RetryAfterError>): RetryAfterError {
    const longest = [...errors.values()].reduce((a, b) => ((b.retryAfterMs ?? -1) > (a.retryAfterMs ?? -1) ? b : a));
    batch.refused = { errors, longest };
    batch.sum = [...batch.shared.callers].reduce((sum, { cost }) => add(sum, cost), NOTHING);
    batch.shared.setRetryCost(chargeFor(batch.sum));
    return longest;
  }

  /** Without results, `last` is a response that paceline/http has given up on. */
  #divide({ shared, results }: Batch, last: unknown): unknown[] {
    const refused = results ? undefined : new Error('The batch was refused', { cause: last });
    return [...shared.callers].map((entry) => outcomeOf(refused ?? results?.get(entry)));
  }

  /** Shrinks a waiting batch until its cost `fits`. The rest of its key's items move back, and keep their order. */
  #trim(batch: Batch, fits: (cost: Amounts) => boolean): boolean {
    const { owner, shared } = batch;
    if (!shared.isUnstarted) return fits(chargeFor(batch.sum));
    for (const entry of [...shared.callers]) {
      const error = this.#misfit(owner, add(NOTHING, entry.cost));
      if (error) this.#queue.leave([entry], error);
    }
    if (shared.isOver || fits(chargeFor(batch.sum))) return true;
    const entries = [...shared.callers];
    if (!fits(chargeFor(add(NOTHING, entries[0].cost)))) return false;

    batch.state = 'sealed';
    let rest = this.#refill(batch, entries, (sum) => fits(chargeFor(sum)));
    for (let later = batch.next; rest.length > 0; ) {
      const next = later?.next;
      const target = later ?? this.#open(owner, add(NOTHING, rest[0].cost), 0);
      rest = this.#refill(target, [...rest, ...target.shared.callers], (sum, size) => this.#fits(owner, sum, size));
      later = next;
    }
    return true;
  }

  /** Gives the batch as many of the entries as fit, and at least one. Returns the others. */
  #refill(batch: Batch, entries: Entry[], fits: (sum: Amounts, size: number) => boolean): Entry[] {
    let size = 1;
    batch.sum = add(NOTHING, entries[0].cost);
    for (; size < entries.length && fits(add(batch.sum, entries[size].cost), size + 1); size++) {
      batch.sum = add(batch.sum, entries[size].cost);
    }
    batch.shared.regroup(entries.slice(0, size), chargeFor(batch.sum));
    return entries.slice(size);
  }
}
