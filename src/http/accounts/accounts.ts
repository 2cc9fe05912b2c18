import { remember } from '../../collections/remember.js';
import type { Party } from './party.js';

const MOST_REMEMBERED = 2000;
/** An account that was refused with no wait stays in doubt for so many ms. */
const LEAST_DOUBT = 120_000;
/** So many calls in a row, each with a credential never seen before, show that credentials name no account. */
const ONE_OFFS = 20;
/** So many accounts must agree for their waits to be taken for the whole key's. */
const AGREEING = 3;

/** What is known of one credential. */
export interface Account {
  readonly name: string;
  calls: number;
  /** The end of a wait that the server has named to this very account. */
  heldUntil: number;
  /** The account's own lessons, once the key's limits have shown to be for each account. */
  party: Party | undefined;
}

/** The accounts that have lately used one key, and which of them the server has turned away. */
export class Accounts {
  /** Whether any call has had a credential. */
  hasCredentials = false;
  readonly #known = new Map<string, Account>();
  /** The latest accounts that were refused or have emptied a quota, with the end of the doubt about each. */
  readonly #blamed = new Map<Account, number>();
  #oneOffs = 0;

  find(name: string): Account | undefined {
    return this.#known.get(name);
  }

  /** A request of the account leaves. */
  sent(name: string, isFirstTry: boolean): Account {
    const account = this.find(name) ?? { name, calls: 0, heldUntil: 0, party: undefined };
    if (isFirstTry) this.#oneOffs = ++account.calls === 1 ? this.#oneOffs + 1 : 0;
    this.hasCredentials ||= name !== '';
    remember(this.#known, name, account, MOST_REMEMBERED);
    return account;
  }

  blame(account: Account, ms: number, now: number): void {
    remember(
      this.#blamed,
      account,
      Math.max(now + Math.max(ms, LEAST_DOUBT), this.#blamed.get(account) ?? 0),
      ONE_OFFS,
    );
  }

  /** The latest last. */
  blamed(now: number): Account[] {
    return [...this.#blamed].filter(([, until]) => until > now).map(([account]) => account);
  }

  /** Whether others are blamed and this one is not, where credentials name accounts. */
  isBlameless(account: Account, now: number): boolean {
    const blamed = this.#blamed.size > 0 && this.#oneOffs < ONE_OFFS ? this.blamed(now) : [];
    return blamed.length > 0 && !blamed.includes(account);
  }

  doSeveralAgree(now: number): boolean {
    return this.blamed(now).length >= AGREEING;
  }

  /** Whether each request has a token or a signature of its own, and several are refused: the limit is on the address. */
  showLimitOnAddress(now: number): boolean {
    return this.#oneOffs >= ONE_OFFS && this.doSeveralAgree(now);
  }
}
