import { remember } from '../../collections/remember.js';
import { identityOf } from '../../identity.js';
import { type Answer, GO, rejectWith, type Wait, waitFor } from '../../limits/answer.js';
import type { KeyLessons, Turn, Work } from '../../limits/key-gates.js';
import type { Charge } from '../../task/charge.js';
import { EndCharge } from '../../task/end-charge.js';
import { UnavailableError } from '../../task/errors.js';
import type { LimitSnapshot } from '../../task/events.js';
import type { Spec } from '../../task/spec.js';
import { now as clock, until, wentBack } from '../../time/clock.js';
import type { Learner } from '../learning/learner.js';
import { type LinesHost, SideLines } from '../side-lines.js';
import { type Account, Accounts } from './accounts.js';
import { LONG_WAIT, type Member, Party, type Refusal } from './party.js';
import { type Named, StoredHolds } from './stored-holds.js';
import { Tests } from './tests.js';

const MOST_PARTS = 100;
/** A party that is split off begins as if so many of its calls had been accepted, at most. */
const HEAD_START = 30;

/** Whom a wait may be for, in place of the whole party. */
type Scope = 'account' | 'endpoint' | 'item';

/** One request, as `Parties` has let it go. */
export interface Ticket {
  readonly parties: Parties;
  readonly party: Party;
  readonly account: Account;
  readonly sentAt: number;
  /** Set if it has gone during its party's wait, to see whether that is only for another account, endpoint or item. */
  readonly tests: Scope | undefined;
  /**
   * The request has left although another account has emptied a quota. Its answer shows whether the two share that
   * quota.
   */
  readonly passesQuotaOfOther: boolean;
}

/** What `Parties` knows a call by. `Parties` sets the last two. */
export interface Applicant extends Member, Named {
  readonly isKnownWrite: boolean;
  tests: Scope | undefined;
  ticket: Ticket | undefined;
}

/** What `Parties` needs of its queue and its key. */
export interface PartiesHost extends LinesHost {
  readonly maxRetryAfter: number;
  /** False with `outage: false`, where no call is rejected unsent. */
  readonly bans: boolean;
  /** With `shared`, it keeps a named hold in the store. */
  readonly store: ((name: string, ms: number) => void) | undefined;
  callOf(task: Spec): Applicant | undefined;
  /** Undefined with `learn: false`. */
  readonly newLearner: ((accepted: () => number, stored: StoredHolds | undefined) => Learner) | undefined;
  /** How many calls the key has accepted, if it has never refused. That outlives an idle key. */
  accepted(): number;
  setAccepted(count: number): void;
  runsOneAtATime(): boolean;
  held(ms: number): void;
  down(error: unknown): void;
  up(duration: number): void;
  /** Asks again about the key's first task. */
  wake(): void;
}

/**
 * The gate for all that a key's server has said of its limits, and for whom that is.
 *
 * A wait, a ban or an empty quota holds the whole key until the server shows that it is narrower. Meanwhile a request of
 * another account tests it. So does one for another endpoint or item, if the same one keeps drawing the waits. If the
 * test is accepted, those who drew the wait become a `Party` of their own, and take the hold and the lessons with them.
 */
export class Parties implements KeyLessons {
  readonly #host: PartiesHost;
  readonly #lines: SideLines;
  readonly #stored: StoredHolds | undefined;
  #whole: Party;
  /** The party of the latest request, whose lessons are shown. */
  #latest: Party;
  #accounts = new Accounts();
  #tests = new Tests();
  /** Whether each account has its own party. */
  #isDivided = false;
  #accepted = 0;
  #hasRefused = false;
  #usedAt = -Infinity;
  /** When the last hold or ban of an account that has no party ends. */
  #heldUntil = 0;

  constructor(host: PartiesHost) {
    this.#host = host;
    this.#lines = new SideLines(host);
    this.#stored = host.store && new StoredHolds(host.store);
    this.#latest = this.#whole = new Party(this.#newLearner());
  }

  get isLearning(): boolean {
    return this.#host.newLearner !== undefined;
  }

  readonly namedHolds = {
    unknownFor: (task: Spec): string[] => {
      const call = this.#host.callOf(task);
      return (call && this.#stored?.unknown(call)) ?? [];
    },
    found: (name: string, ms: number): void => this.#stored?.found(name, ms, clock()),
    names: (): string[] => this.#stored?.names ?? [],
  };

  heldFor(now: number): number {
    return this.#isDivided || wentBack(this.#usedAt, now) > 0 ? 0 : until(this.#whole.heldUntil, now);
  }

  list(): LimitSnapshot[] {
    return this.#latest.learner?.list() ?? [];
  }

  /** False once a wait has turned out to be for only some of the key's calls. */
  get isWhole(): boolean {
    return !this.#isDivided && this.#whole.parts.size === 0;
  }

  timeFor(work: Work, now: number): number {
    return this.isWhole ? (this.#whole.learner?.timeFor(work, now) ?? 0) : Number.NaN;
  }

  ask(task: Spec, now: number, turn: Turn): Answer {
    // What was said on a fake clock ends with that clock.
    if (wentBack(this.#usedAt, now) > 0) this.#forget();
    const call = this.#host.callOf(task);
    if (!call) return this.#whole.ask(task, call, now, turn);
    call.tests = undefined;
    const stored = this.#askStore(task, call, now, turn);
    if (stored !== GO) return stored;
    const account = this.#accounts.find(call.account);
    const held = until(account?.heldUntil ?? 0, now);
    if (held > 0) return this.#lines.waitIn(`account ${call.account}`, 'hold', held);

    const party = this.#partyOf(call, account, now);
    const answer = party?.ask(task, call, now, turn) ?? GO;
    if (!party || answer.is === 'go') return answer;
    // A line of one account keeps the order of that account's calls, which is all that matters. Any other would not.
    const keepsOrder = turn.leastAside === Infinity || (call.isKnownWrite && this.#host.runsOneAtATime());
    const doubt = this.#doubtAbout(party, answer, keepsOrder, now);
    const tests = doubt.find(({ isOther }) => isOther(call))?.scope;
    if (tests) return this.#askToTest(call, tests, answer, now);
    const mayPass = doubt.length > 0 || (party !== this.#whole && (this.#isDivided || !keepsOrder));
    return answer.is === 'wait' && answer.who === 'key' && mayPass ? this.#aside(identityOf(party), answer) : answer;
  }

  start(task: Spec, now: number, charges: Charge | undefined): Charge | undefined {
    const call = this.#host.callOf(task);
    if (!call) return charges;
    const account = this.#accounts.sent(call.account, call.ticket === undefined);
    if (this.#isDivided) account.party ??= new Party(this.#newLearner());
    const party = this.#partyOf(call, account, now) as Party;
    const { tests } = call;
    const passesQuotaOfOther =
      party === this.#whole &&
      this.#accounts.isBlameless(account, now) &&
      party.learner?.passesEmptyQuota(task, now) === true;
    const ticket = { parties: this, party, account, sentAt: now, tests, passesQuotaOfOther };
    call.ticket = ticket;
    [this.#usedAt, this.#latest] = [now, party];
    if (tests) this.#tests.sent(now);
    else party.sent(now);
    const chain = new EndCharge(charges, () => this.#ended(ticket));
    return (!tests && party.learner?.start(task, now, chain)) || chain;
  }

  /** The server has taken the request. It has `emptied` a quota for so many ms, if it says so. */
  accepted(call: Applicant, ticket: Ticket, emptied: number | undefined, now: number): void {
    const { party, account, tests, sentAt } = ticket;
    const since = this.#whole.bannedSince;
    this.#accepted++;
    if (!this.#hasRefused) this.#host.setAccepted(this.#host.accepted() + 1);
    if (tests) this.#narrow(party, tests, now);
    else if (ticket.passesQuotaOfOther && emptied === undefined) this.#narrow(party, 'account', now);
    else party.accepted(call, sentAt);
    if (emptied !== undefined) this.#accounts.blame(account, emptied, now);
    this.#tellOfBan(since, undefined, now);
  }

  refused({ party, account, tests }: Ticket, refusal: Refusal, error: unknown, now: number): void {
    const { wait = 0, isBan } = refusal;
    const since = this.#whole.bannedSince;
    this.#hasRefused = true;
    this.#host.setAccepted(0);
    this.#accounts.blame(account, wait, now);
    if (tests) this.#tests.refused(now);
    party.refused(refusal, this.#host.bans, now);
    if (isBan) this.#store(party, account, wait, now);
    if (this.#isDivided && this.#accounts.showLimitOnAddress(now)) {
      this.#isDivided = false;
      this.#tests.pause(now);
    }
    this.#tellOfBan(since, error, now);
  }

  /** Keeps a wait for those whom it may be for. False if it is plainly for the whole key, whose own hold is to keep it. */
  hold({ party, account }: Ticket, ms: number, now: number): boolean {
    const isPart = party !== this.#whole && party !== account.party;
    if (!this.#accounts.hasCredentials && !isPart && !party.suspect) return false;
    party.heldUntil = Math.max(party.heldUntil, now + ms);
    // Should the key turn out to be divided, each account that has drawn a wait keeps its own.
    if (party === this.#whole && !party.suspect) account.heldUntil = Math.max(account.heldUntil, now + ms);
    this.#heldUntil = Math.max(this.#heldUntil, now + ms);
    this.#store(party, account, ms, now);
    this.#host.held(ms);
    return true;
  }

  freshAt(): number {
    const parties = [this.#whole, ...(this.#isDivided ? [this.#latest] : [])];
    return Math.max(this.#heldUntil, this.#stored?.lastEnd ?? 0, ...parties.map((party) => party.freshAt()));
  }

  reset(now: number): void {
    const since = this.#whole.bannedSince;
    this.#stored?.clear();
    this.#host.setAccepted(0);
    this.#forget();
    this.#tellOfBan(since, undefined, now);
  }

  #forget(): void {
    [this.#accounts, this.#tests, this.#isDivided] = [new Accounts(), new Tests(), false];
    [this.#accepted, this.#heldUntil, this.#usedAt] = [0, 0, -Infinity];
    this.#latest = this.#whole = new Party(this.#newLearner());
  }

  /** Undefined for an account that has yet to send, at a key that is divided. */
  #partyOf(call: Applicant, account: Account | undefined, now: number): Party | undefined {
    return (this.#isDivided ? account?.party : this.#whole)?.partFor(call, now);
  }

  #newLearner(): Learner | undefined {
    const headStart = Math.min(this.#accepted, HEAD_START);
    let isNew = true;
    const accepted = (): number => {
      const count = Math.max(this.#host.accepted(), isNew ? headStart : 0);
      isNew = false;
      return count;
    };
    return this.#host.newLearner?.(accepted, this.#stored);
  }

  #askStore(task: Spec, call: Applicant, now: number, { leastAside }: Turn): Answer {
    const ms = this.#stored?.waitFor(call, now) ?? 0;
    if (ms === 0) return GO;
    if (ms <= this.#host.maxRetryAfter) return waitFor(ms > leastAside ? 'task' : 'key', 'hold', ms);
    // A pool finds out by one refusal, and then turns to its other keys.
    if (task.terms.line) return GO;
    const message = "The server's quota is empty, or it has asked for a wait, for longer than maxRetryAfter";
    return rejectWith(new UnavailableError(message, { retryAfterMs: ms }));
  }

  /** The narrower scopes that the party's wait may really have, each with a test for the calls outside it. */
  #doubtAbout(
    party: Party,
    answer: Answer,
    keepsOrder: boolean,
    now: number,
  ): { scope: Scope; isOther(call: Applicant): boolean }[] {
    const ms = answer.is === 'wait' ? answer.ms : Infinity;
    const isQuotaEmpty = answer.is === 'wait' && ms > LONG_WAIT / 2 && answer.lesson?.().remaining === 0;
    // A call that passes while the party is only being paced proves nothing.
    if (!party.isShut(now) && !isQuotaEmpty) return [];
    const { suspect } = party;
    const blamed = party === this.#whole && this.#accounts.hasCredentials ? this.#accounts.blamed(now) : [];
    // Where each request has its own signature, a short wait is often over sooner than the server said.
    const mayBeOfAccount = blamed.some(({ calls }) => calls > 1 || ms > LONG_WAIT);
    const isOtherAccount = (call: Applicant): boolean => blamed.every(({ name }) => name !== call.account);
    return [
      ...(mayBeOfAccount ? [{ scope: 'account' as const, isOther: isOtherAccount }] : []),
      ...(suspect && !keepsOrder && party.isShut(now)
        ? [{ ...suspect, isOther: (call: Applicant) => call[suspect.scope] !== suspect.name }]
        : []),
    ];
  }

  #askToTest(call: Applicant, scope: Scope, answer: Exclude<Answer, { is: 'go' }>, now: number): Answer {
    const ms = until(this.#tests.nextAt, now);
    if (ms === 0) call.tests = scope;
    if (ms === 0) return GO;
    if (answer.is === 'reject') return this.#tests.isPaused(now) ? answer : this.#lines.waitIn('tests', 'hold', ms);
    return this.#aside('tests', { ...answer, ms: Math.min(ms, answer.ms) });
  }

  #aside(line: string, wait: Wait): Wait {
    const { who, lineFor } = this.#lines.waitIn(line, wait.by, wait.ms);
    return { ...wait, who, lineFor };
  }

  /** What the attempt has taught may have ended a wait in a side line. */
  #ended({ party, tests, sentAt }: Ticket): void {
    if (tests) this.#tests.ended(sentAt);
    this.#lines.wake(identityOf(party));
    this.#lines.wake('tests');
  }

  /** A test has been accepted, so the party's wait was for only those who drew it. */
  #narrow(party: Party, scope: Scope, now: number): void {
    const { suspect } = party;
    const culprit = this.#accounts.blamed(now).at(-1);
    if (scope === 'account' && culprit && !this.#isDivided) {
      culprit.party = party.handOver(this.#newLearner(), scope);
      this.#heldUntil = Math.max(this.#heldUntil, culprit.party.freshAt());
      this.#isDivided = true;
    } else if (scope !== 'account' && suspect)
      remember(party.parts, suspect.name, party.handOver(this.#newLearner(), scope), MOST_PARTS);
    this.#tests.accepted();
    this.#lines.wakeAll();
    this.#host.wake();
  }

  /** Other processes hear of an account's wait, and of the key's once several accounts agree. */
  #store(party: Party, account: Account, ms: number, now: number): void {
    // A wait that one item keeps drawing may be for that alone.
    if ((party !== this.#whole && party !== account.party) || party.suspect?.scope === 'item') return;
    this.#stored?.saveWait(account.name, ms);
    if (!this.#isDivided && this.#accounts.doSeveralAgree(now)) this.#stored?.saveWait(undefined, ms);
  }

  /** A ban of the whole key counts as an outage. */
  #tellOfBan(sinceBefore: number | undefined, error: unknown, now: number): void {
    const since = this.#whole.bannedSince;
    if (since !== undefined && sinceBefore === undefined) this.#host.down(error);
    if (since === undefined && sinceBefore !== undefined) this.#host.up(until(now, sinceBefore));
  }
}
