import { Endpoints } from './endpoints.js';
import { Items } from './items.js';
import { Outage } from './outage.js';
import { Streak } from './streak.js';
import type { Failure, Visit, Visitor } from './visit.js';

/** An outage that has lasted so many ms was no run of bad items, which the first few probes would have shown. */
const REAL_OUTAGE = 3000;
/** An endpoint's outage is dropped if others are answered, and nobody has asked for it in so many ms. */
const UNASKED = 60_000;

/** What a failure may bring about. */
export interface Terms {
  /** The failure shows an outage by itself. */
  isConclusive: boolean;
  /** For how many ms calls are to be held by an outage that holds all, and by one that holds only failed items. */
  wait: { wide: number; narrow: number };
}

/**
 * Works out whose trouble a key's failures are. Evidence binds only those whom it is about.
 *
 * | What has been seen | Who is held |
 * |---|---|
 * | An item failed, a later request was answered, and it failed again | Nobody. Its failures count for nothing. |
 * | A streak of calls has failed | The calls for their items |
 * | A streak of new items has failed | Their endpoints, and any other until its trial is answered |
 * | The same at one endpoint, while others are answered | That endpoint |
 */
export class Evidence {
  lastAnswered = -1;
  /** The outage of the whole key. */
  outage: Outage | undefined = undefined;
  readonly items = new Items();
  readonly endpoints = new Endpoints();
  readonly streak = new Streak();
  /** Whether any endpoint may have an outage of its own, which spares most calls a look. */
  #hasEndpointDown = false;

  /** The key's, and those of its endpoints. */
  get outages(): Outage[] {
    const ofEndpoints = this.#hasEndpointDown ? this.endpoints.down.map(({ outage }) => outage as Outage) : [];
    return this.outage ? [this.outage, ...ofEndpoints] : ofEndpoints;
  }

  /** The outage that holds the call, if any. */
  outageOf(call: Visitor): Outage | undefined {
    const { outage } = this;
    if (outage?.isWide) return outage;
    const own = this.#hasEndpointDown ? this.endpoints.find(call.endpoint)?.outage : undefined;
    return own ?? (outage && this.items.find(call)?.singledOut === 0 ? outage : undefined);
  }

  failed(visit: Visit, failure: Failure, { isConclusive, wait }: Terms, now: number): void {
    const { call, number } = visit;
    const isNewItem = this.items.failed(visit, this.lastAnswered);
    const troubled = this.endpoints.failed(call.endpoint, number, this.streak.chance);
    const isBadItem = this.items.find(call)?.singledOut !== 0;

    function weigh(streak: Streak, lastAnswered: number): Streak['reach'] {
      if (isBadItem) return 'nobody';
      if (number > lastAnswered) streak.add(visit, isNewItem);
      else if (isNewItem) streak.count(true);
      return isConclusive && number > lastAnswered ? 'all' : streak.reach;
    }
    // An endpoint that is known to be down says nothing of the others.
    const ofKey = troubled.outage && !this.outage ? 'nobody' : weigh(this.streak, this.lastAnswered);
    if (ofKey !== 'nobody') this.outage ??= new Outage(this.streak, now);
    if (ofKey === 'all') this.outage?.widen(now);
    if (weigh(troubled.streak, this.endpoints.lastAnswered(call.endpoint)) === 'all' && !isConclusive) {
      troubled.outage ??= new Outage(troubled.streak, now);
      troubled.outage.widen(now);
      this.#hasEndpointDown = true;
    }
    for (const outage of [this.outage, troubled.outage])
      outage?.failed(call, failure, outage.isWide ? wait.wide : wait.narrow, now);
  }

  /** Gives the outage that the answer has ended, if it was one that a backlog may have piled up in. */
  answered({ call, number }: Visit, wasRefused: boolean, now: number): Outage | undefined {
    const troubled = this.endpoints.find(call.endpoint);
    const held = this.outage ?? troubled?.outage;
    if (held && number <= held.lastFailed) return undefined;
    const isNewItem = wasRefused ? !this.items.find(call) : this.items.answered(call);
    this.lastAnswered = Math.max(this.lastAnswered, number);
    this.endpoints.answered(call.endpoint, number);
    for (const streak of troubled ? [this.streak, troubled.streak] : [this.streak]) {
      streak.end(number);
      if (isNewItem) streak.count(false);
    }
    // An answer from another endpoint, such as a cached one, lifts only the doubt about the whole key.
    const isOfHeld = held?.hasFailed(call.endpoint) === true;
    this.outage = undefined;
    for (const each of this.#hasEndpointDown ? this.endpoints.down : []) {
      const { askedAt, since } = each.outage as Outage;
      const isOver = each === troubled || (isOfHeld && since >= held.since) || now > askedAt + UNASKED;
      if (!isOver) continue;
      each.streak.end(number);
      each.outage = undefined;
    }
    this.#hasEndpointDown &&= this.endpoints.down.length > 0;
    if (!held?.isWide || now - held.since < REAL_OUTAGE) return undefined;
    this.items.pardon(held.firstFailed);
    return held;
  }
}
