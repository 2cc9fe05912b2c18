import { jsonSafe } from '../../limits/blocker.js';
import { debugLog } from '../../platform.js';
import type { Operations } from '../../queue/core.js';
import type { Happening, LimitSnapshot } from '../../task/events.js';

const KEPT = 20;
/** What comes again within so many ms, beyond the wait that it named, belongs to the same run. */
const RUN_GAP = 60_000;

type Key = string | undefined;
type News = Omit<Happening, 'at' | 'lastAt' | 'count'>;

function isAlike(a: News, b: News): boolean {
  const partsOf = ({ type, key, status, limit }: News): unknown[] => [type, key, status, limit?.learned, limit?.name];
  const parts = partsOf(b);
  return partsOf(a).every((part, index) => part === parts[index]);
}

/** Tells what happens on an HTTP queue to its listeners and to `NODE_DEBUG`, and keeps the latest for `inspect`. */
export class Journal {
  readonly #queue: () => Pick<Operations, 'emit' | 'settings'>;
  readonly #log = debugLog();
  readonly #kept: Happening[] = [];

  constructor(queue: () => Pick<Operations, 'emit' | 'settings'>) {
    this.#queue = queue;
  }

  /** The happenings of one key, or of all. */
  recent(key: Key): Happening[] {
    const chosen = this.#kept.filter((each) => key === undefined || each.key === key);
    return chosen.map((each) => jsonSafe({ ...each, limit: each.limit && { ...each.limit } }));
  }

  refused(key: Key, status: number | undefined, retryAfterMs: number | undefined): void {
    this.#add({ type: 'refused', key, status, retryAfterMs });
    this.#queue().emit('refused', { key, status, retryAfterMs });
  }

  learned(key: Key, limit: LimitSnapshot): void {
    this.#add({ type: 'learned', key, limit: { ...limit } });
    this.#queue().emit('learned', { key, limit });
  }

  held(key: Key, ms: number): void {
    if (ms > 0) this.#add({ type: 'hold', key, ms: Math.ceil(ms) });
  }

  /** The error is not kept, since its message may hold a URL. */
  down(key: Key, error: unknown): void {
    this.#add({ type: 'down', key });
    this.#queue().emit('down', { key, error });
  }

  up(key: Key, duration: number): void {
    this.#add({ type: 'up', key, ms: Math.ceil(duration) });
    this.#queue().emit('up', { key, duration });
  }

  #add(news: News): void {
    const at = Date.now();
    this.#log?.(JSON.stringify({ queue: this.#queue().settings.name, ...news }));
    const run = this.#runFor(news, at);
    if (run) Object.assign(run, news, { lastAt: at, count: run.count + 1 });
    else if (this.#kept.push({ ...news, at, lastAt: at, count: 1 }) > KEPT) this.#kept.shift();
  }

  /** An outage stands alone, and ends its key's runs. */
  #runFor(news: News, at: number): Happening | undefined {
    const isOutage = ({ type }: News): boolean => type === 'down' || type === 'up';
    const last = this.#kept.findLast((each) => isAlike(each, news) || (each.key === news.key && isOutage(each)));
    if (!last || isOutage(last)) return undefined;
    return at - last.lastAt <= RUN_GAP + (last.retryAfterMs ?? last.ms ?? 0) ? last : undefined;
  }
}
