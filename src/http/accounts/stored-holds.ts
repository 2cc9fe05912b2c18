import { remember } from '../../collections/remember.js';
import { until } from '../../time/clock.js';

const MOST_REMEMBERED = 2000;

/** What the store is asked about for one call. */
export interface Named {
  readonly account: string;
  /** Names the requests that are taken to share a quota with it, alike in every process. */
  group(): string;
}

/** The names in the store. Those of quotas without an account are '' for all routes, or else a group's. */
const quotaName = ({ account }: Named, group: string): string => (account ? `account ${account} ${group}` : group);
const waitName = (account: string): string => `wait ${account}`;
/** Stands for all accounts. No digest looks like it. */
const ALL = '*';

/**
 * Lets what a server has said outlive the process, as holds in the shared store under names: an empty quota, an account's
 * wait, and a wait too long to sleep through. A name is looked up together with an ask for a grant.
 */
export class StoredHolds {
  readonly #store: (name: string, ms: number) => void;
  /** For each name that has been looked up, until when it holds. */
  readonly #heldUntil = new Map<string, number>();

  constructor(store: (name: string, ms: number) => void) {
    this.#store = store;
  }

  /** All that a reset must lift. */
  get names(): string[] {
    return [...new Set(['', waitName(''), waitName(ALL), ...this.#heldUntil.keys()])];
  }

  get lastEnd(): number {
    return Math.max(0, ...this.#heldUntil.values());
  }

  /**
   * The names to look up before the call is sent. An account's waits are looked up each time, as a key's hold is. For the
   * rest, a process soon has answers of its own to go by.
   */
  unknown(call: Named): string[] {
    const waits = call.account ? [waitName(call.account), waitName(ALL)] : [];
    return namesOf(call).filter((name) => waits.includes(name) || !this.#heldUntil.has(name));
  }

  found(name: string, ms: number, now: number): void {
    remember(this.#heldUntil, name, now + ms, MOST_REMEMBERED);
  }

  waitFor(call: Named, now: number): number {
    return until(Math.max(...namesOf(call).map((name) => this.#heldUntil.get(name) ?? 0)), now);
  }

  saveQuota(call: Named, isOfGroup: boolean, ms: number): void {
    this.#store(quotaName(call, isOfGroup ? call.group() : ''), ms);
  }

  /** Without an account, it is for all. */
  saveWait(account: string | undefined, ms: number): void {
    this.#store(waitName(account ?? ALL), ms);
  }

  clear(): void {
    for (const name of this.#heldUntil.keys()) this.#heldUntil.set(name, 0);
  }
}

/** A quota that was stored without an account holds all accounts. */
function namesOf(call: Named): string[] {
  const groups = ['', call.group()];
  return [
    ...new Set([...groups, ...groups.map((group) => quotaName(call, group))]),
    waitName(call.account),
    waitName(ALL),
  ];
}
