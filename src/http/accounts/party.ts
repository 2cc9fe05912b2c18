import { type Answer, GO, rejectWith, waitFor } from '../../limits/answer.js';
import type { Turn } from '../../limits/key-gates.js';
import type { Spec } from '../../task/spec.js';
import { until } from '../../time/clock.js';
import type { Learner } from '../learning/learner.js';
import type { Subject } from '../subject.js';
import { unavailable } from '../unavailable.js';

/** So many calls in a row must be told to wait longer than `maxRetryAfter` for the others to be rejected unsent. */
const CALLS_FOR_BAN = 5;
/** During a ban, one call in so many ms still tries. */
const BAN_PROBE_PAUSE = 60_000;
/** A party is remembered for so many ms after its hold, since the next wait may be its own again. */
const MEMORY = 60_000;
/** A wait of more ms than this is no rounding of a fast limit's, so a call that passes during it proves something. */
export const LONG_WAIT = 2000;

/** A call, with the error of its latest failure. */
export type Member = Subject & { readonly lastError: unknown };

/** One refusal. */
export interface Refusal {
  readonly call: Member;
  readonly status: number | undefined;
  /** The server's own word. */
  readonly wait: number | undefined;
  readonly sentAt: number;
  /** The wait is longer than `maxRetryAfter`. */
  readonly isBan: boolean;
}

/** The endpoint and item of a party's latest refusal, and how many waits in a row each has drawn. */
interface Culprit {
  readonly endpoint: string;
  readonly item: string;
  waits: { endpoint: number; item: number };
  wait: number;
  waitBeganAt: number;
}

/** The calls that one server's limits are taken to count together: those of a key, an account, an endpoint or an item. */
export class Party {
  learner: Learner | undefined;
  heldUntil = 0;
  /** The party's endpoints and items that have shown limits of their own. */
  readonly parts = new Map<string, Party>();
  #culprit: Culprit | undefined;
  readonly #banned = new Set<Member>();
  #ban: { since: number; until: number; probedAt: number; status: number | undefined } | undefined;

  constructor(learner: Learner | undefined) {
    this.learner = learner;
  }

  get bannedSince(): number | undefined {
    return this.#ban?.since;
  }

  /** What alone has drawn its latest waits, so that these may be for that alone. A short wait must come three times. */
  get suspect(): { scope: 'item' | 'endpoint'; name: string } | undefined {
    const culprit = this.#culprit;
    const needed = culprit && culprit.wait > LONG_WAIT ? 2 : 3;
    const scope = (['item', 'endpoint'] as const).find((each) => (culprit?.waits[each] ?? 0) >= needed);
    return scope && { scope, name: (culprit as Culprit)[scope] };
  }

  /** Whether the server is known to turn its calls away just now. */
  isShut(now: number): boolean {
    return this.heldUntil > now || (this.#ban?.until ?? 0) > now || this.learner?.pace.isClosed === true;
  }

  /** The party for the call: one of its parts, or itself. */
  partFor(call: Subject, now: number): Party {
    if (this.parts.size === 0) return this;
    for (const name of [call.item, call.endpoint]) {
      const part = this.parts.get(name);
      if (part && part.freshAt() > now) return part;
      this.parts.delete(name);
    }
    return this;
  }

  ask(task: Spec, call: Member | undefined, now: number, turn: Turn): Answer {
    const ban = this.#ban;
    if (call && ban && now < Math.min(ban.until, ban.probedAt + BAN_PROBE_PAUSE))
      return rejectWith(
        unavailable(
          'The server has banned calls for longer than maxRetryAfter',
          call.lastError,
          ban,
          until(ban.until, now),
        ),
      );
    const held = until(this.heldUntil, now);
    return held > 0 ? waitFor('key', 'hold', held) : (this.learner?.ask(task, now, turn) ?? GO);
  }

  sent(now: number): void {
    if (this.#ban) this.#ban.probedAt = now;
  }

  accepted(call: Subject, sentAt: number): void {
    if (sentAt >= (this.#ban?.since ?? -Infinity)) this.#endBan();
    const culprit = this.#culprit;
    // A wait that has come true for an item was no fault of that item.
    if (culprit?.waits.item && sentAt > culprit.waitBeganAt && call.item === culprit.item) culprit.waits.item = 0;
  }

  refused({ call, status, wait, sentAt, isBan }: Refusal, bans: boolean, now: number): void {
    const { endpoint, item } = call;
    const before = this.#culprit;
    // The rest of a burst has drawn the same wait.
    const isNewWait = wait !== undefined && sentAt >= (before?.waitBeganAt ?? -Infinity);
    const count = (isSame: boolean, waits = 0): number => (isSame ? waits : 0) + Number(isNewWait);
    const waits = {
      endpoint: count(endpoint === before?.endpoint, before?.waits.endpoint),
      item: count(item === before?.item, before?.waits.item),
    };
    this.#culprit = {
      endpoint,
      item,
      waits,
      wait: wait ?? 0,
      waitBeganAt: isNewWait ? now : (before?.waitBeganAt ?? now),
    };

    if (!isBan) this.#endBan();
    else if (bans && (this.#ban || this.#banned.add(call).size >= CALLS_FOR_BAN))
      this.#ban = { since: this.#ban?.since ?? now, until: now + (wait as number), probedAt: now, status };
  }

  /**
   * Moves this party's lessons, hold and ban to a new party, whose they have turned out to be. This one begins anew
   * with `learner`.
   */
  handOver(learner: Learner | undefined, to: 'account' | 'endpoint' | 'item'): Party {
    const other = newParty(this.learner);
    [other.heldUntil, other.#ban] = [this.heldUntil, this.#ban];
    [this.learner, this.heldUntil] = [learner, 0];
    // The item's endpoint stays in doubt, so that a wait for its next item is tested at once.
    if (to === 'item' && this.#culprit) this.#culprit.waits.item = 0;
    else this.#culprit = undefined;
    this.#endBan();
    return other;
  }

  freshAt(): number {
    const ofParts = [...this.parts.values()].map((part) => part.freshAt());
    return Math.max(
      this.heldUntil && this.heldUntil + MEMORY,
      this.#ban?.until ?? 0,
      this.learner?.freshAt() ?? 0,
      ...ofParts,
    );
  }

  #endBan(): void {
    this.#banned.clear();
    this.#ban = undefined;
  }
}

/** A class that names itself is renamed by the bundler. */
function newParty(learner: Learner | undefined): Party {
  return new Party(learner);
}
