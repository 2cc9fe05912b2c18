import { now } from '../time/clock.js';
import type { Timer } from '../time/timer.js';
import { withDeadline } from './deadline.js';
import type { Backend, Reply, Request } from './protocol.js';

export interface LinkSettings {
  backend: Backend;
  lease: number;
  timeout: number;
  whenDown: 'wait' | 'reject' | { share: number };
}

/**
 * A slow store gets `margin` times as long as its answers take. One answer raises its timeout at most `mostGrowth` times,
 * since it may only have sat out a stall, and a quick one leaves `kept` of it.
 */
const STRETCH = { margin: 3, mostGrowth: 8, kept: 0.7, longest: 60_000 };
/** So many requests may be overdue. A further one waits until the stall has lasted `backoff` times as long. */
const OVERDUE = { most: 3, backoff: 4 };

/**
 * The way to the store. A store that answers late is slow and not down, so it gets longer from then on. Otherwise all of a
 * crowd would give up, and ask again, for ever. A store that does not answer is sent little, since each request that was
 * given up still waits there.
 */
export class Link {
  /** How long the store may take at present. */
  timeout: number;
  /** The ms of the quickest round trip, or `Infinity` if none has succeeded. */
  quickest = Infinity;
  /** The ms of the latest. */
  latest = 0;
  readonly #settings: LinkSettings;
  readonly #timer: Timer;
  /** The requests that were given up and have not ended, oldest first. */
  readonly #overdue = new Set<{ sentAt: number }>();

  constructor(settings: LinkSettings, timer: Timer) {
    this.#settings = settings;
    this.#timer = timer;
    this.timeout = settings.timeout;
  }

  /** A lease must outlast the two round trips that its renewal may take. */
  get lease(): number {
    return Math.max(this.#settings.lease, 2 * this.timeout);
  }

  /** Throws while too many requests are overdue. It does not do so for good, since they may be lost. */
  checkRoom(): void {
    if (this.#overdue.size < OVERDUE.most) return;
    const times = [...this.#overdue].map(({ sentAt }) => sentAt);
    if (now() - times[0] < OVERDUE.backoff * (Math.max(...times) - times[0]))
      throw new Error(`${times.length} earlier requests have had no answer`);
  }

  async send(keys: string[], request: Request, isOvertaken: () => boolean = () => false): Promise<Reply> {
    const { backend } = this.#settings;
    const { timeout } = this;
    const trip = { sentAt: now(), hasEnded: false };
    const ended = (took: number | undefined): void => {
      trip.hasEnded = true;
      this.#overdue.delete(trip);
      if (took !== undefined) this.#adapt(took, timeout);
    };
    const reply = backend.run(keys, request, timeout, isOvertaken);
    reply.then(
      () => ended(now() - trip.sentAt),
      (error) => ended(backend.isOfSlowStore?.(error) ? timeout + 1 : undefined),
    );
    try {
      const answer = await withDeadline(reply, timeout, this.#timer);
      this.#overdue.clear();
      return answer;
    } catch (error) {
      if (trip.hasEnded) throw error;
      this.#overdue.add(trip);
      throw new Error(`no answer within ${Math.round(timeout)} ms${backend.whySilent?.() ?? ''}`);
    }
  }

  /** With `whenDown: 'reject'` the user has asked for a bound on the wait, so the timeout stays as it is. */
  #adapt(took: number, allowed: number): void {
    const { timeout: given, whenDown } = this.#settings;
    if (whenDown === 'reject' || (took <= allowed && this.timeout === given)) return;
    const needed = Math.min(STRETCH.margin * took, STRETCH.mostGrowth * allowed, STRETCH.longest);
    this.timeout = Math.max(given, needed, STRETCH.kept * this.timeout);
  }
}
