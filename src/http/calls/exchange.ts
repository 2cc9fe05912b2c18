import { type Attempt, isCurrent } from '../../attempts/attempt.js';
import { UP } from '../../limits/key-gates.js';
import type { Key, Router } from '../../limits/scope.js';
import { now } from '../../time/clock.js';
import type { Applicant, Ticket } from '../accounts/parties.js';
import type { Failure, Standing, Visit, Visited } from '../health/visit.js';
import type { Cause, Flight } from '../learning/learner.js';
import type { Reading } from '../reading/reading.js';
import type { Verdict } from '../reading/verdict.js';

/** A response, as the key's gates need it. */
export interface Reply {
  status: number;
  readings: Reading[];
}

/** What each of the key's gates knows an attempt by. Each is undefined where its gate is off. */
export interface Passes {
  flight: Flight | undefined;
  visit: Visit | undefined;
  ticket: Ticket | undefined;
}

/** One attempt of a call. It tells the key's gates how its request ended. */
export class Exchange {
  readonly attempt: Attempt<Key>;
  readonly flight: Flight | undefined;
  readonly sentAt = now();
  /** What the learner has put its refusal down to. */
  cause: Cause | undefined = undefined;
  /** Undefined unless it has failed. */
  standing: Standing | undefined = undefined;
  readonly #call: Applicant;
  readonly #visit: Visit | undefined;
  readonly #ticket: Ticket | undefined;
  #hasToldHealth = false;

  constructor(attempt: Attempt<Key>, call: Applicant & Passes) {
    this.attempt = attempt;
    this.flight = call.flight;
    this.#call = call;
    this.#visit = call.visit;
    this.#ticket = call.ticket;
  }

  /** False once it has timed out or been aborted. */
  get isCurrent(): boolean {
    return isCurrent(this.attempt);
  }

  /** Whether it has gone during a wait, to see if that is for it too. */
  get isTest(): boolean {
    return this.#ticket?.tests !== undefined;
  }

  /** Whether a refusal would be taken to be for the whole key, so that no other call could pass meanwhile. */
  get isOfWholeKey(): boolean {
    return this.#ticket?.parties.isWhole ?? true;
  }

  get pool(): Router | undefined {
    return (this.attempt.task.spec.terms.line as Key | undefined)?.router;
  }

  get doubt(): ReturnType<Visited['doubtOf']> {
    return this.#visit?.health.doubtOf(this.#visit.call) ?? 'none';
  }

  /** A rate limit that says 503 refuses all that was on its way, so only the probes that follow can show an outage. */
  get isRestOfBurst(): boolean {
    const closedAt = this.flight?.learner.pace.closedAt ?? Infinity;
    return closedAt < now() && (this.flight as Flight).sentAt < closedAt;
  }

  tellLearner({ status, readings }: Reply, verdict: Verdict): void {
    const { flight } = this;
    this.cause = flight?.learner.answered(flight, status, readings, verdict, now()) ?? this.cause;
  }

  /** `isBan` if the wait is longer than `maxRetryAfter`. */
  tellParty(
    reply: Reply | undefined,
    { refused, wait, failure, lasting }: Verdict,
    isBan: boolean,
    error: () => unknown,
  ): void {
    const [ticket, call] = [this.#ticket, this.#call];
    if (!ticket) return;
    if (refused)
      ticket.parties.refused(
        ticket,
        { call, status: reply?.status, wait, sentAt: ticket.sentAt, isBan },
        isBan && error(),
        now(),
      );
    else if (reply && !failure && !lasting) {
      const empty = reply.readings.filter(({ remaining }) => remaining === 0).map(({ resetMs = 0 }) => resetMs);
      ticket.parties.accepted(call, ticket, empty.length > 0 ? Math.max(...empty) : undefined, now());
    }
  }

  /** Tells the key's health of this attempt, once. Without a failure, the server has shown that it is up. */
  tellHealth(failure: Failure | undefined, wasRefused = false): void {
    if (this.#hasToldHealth) return;
    this.#hasToldHealth = true;
    const visit = this.#visit;
    if (failure)
      this.standing = visit?.health.failed(visit, failure, now()) ?? {
        level: UP,
        isBadItem: false,
        couldOthersTell: false,
      };
    else visit?.health.answered(visit, wasRefused, now());
  }

  /** False if the wait is plainly for the whole key, which the queue is then to hold. */
  readonly holdSome = (ms: number): boolean => this.#ticket?.parties.hold(this.#ticket, ms, now()) ?? false;
}
