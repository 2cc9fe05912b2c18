import { show } from '../checks.js';
import type { Budget } from '../limits/budget.js';
import type { Key, Scope } from '../limits/scope.js';
import { type BuiltInPolicy, builtInOf } from '../policies/built-in.js';
import type { Policy } from '../policies/policy.js';

/** A policy, and where its state is kept. */
export interface Limit {
  readonly budget: Budget;
  readonly policy: BuiltInPolicy;
  /** Tells it from the other limits of its queue or key, in every process alike. */
  readonly id: string;
  readonly storedAt: string;
}

/** Leaves no brace or colon, and tells apart even texts that UTF-8 cannot. */
function escaped(text: string): string {
  return text.replace(/[^\w.-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Names the stored keys of one shared name. They all have one hash tag, so a script may use them in a Cluster. */
export class Catalog {
  readonly #prefix: string;
  readonly #queue: Scope;
  readonly #limits = new WeakMap<readonly Budget[], Limit[]>();
  readonly #keyOf = new WeakMap<Policy, string>();

  constructor(name: string, queue: Scope) {
    this.#prefix = `paceline:{${escaped(name)}}`;
    this.#queue = queue;
  }

  /** The keys that every request begins with. */
  get commonKeys(): string[] {
    return ['receipts', 'receipts:expiry', 'freed'].map((name) => `${this.#prefix}:${name}`);
  }

  /** The task key that a limit's stored key belongs to, or undefined for the queue. */
  keyIn(storedAt: string): string | undefined {
    const text = /\}:key:([^:]*):/.exec(storedAt)?.[1];
    return text?.replace(/%(....)/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16)));
  }

  /** The stored key for the hold and the line of a task key, or of the queue. */
  scopeKey(key: string | undefined): string {
    return key === undefined ? `${this.#prefix}:queue` : `${this.#prefix}:key:${escaped(key)}`;
  }

  /** Throws if a policy's state cannot be kept in the store. */
  accept(policies: readonly Policy[], key: string | undefined): void {
    for (const [index, policy] of policies.entries()) {
      if (policy.local) continue;
      const name = `${key === undefined ? 'limits' : 'perKey(key)'}[${index}]`;
      if (!builtInOf(policy)) {
        throw new TypeError(
          `${name} cannot be shared: the store runs only the built-in policies. Give it local: true to keep it in the process`,
        );
      }
      if (key === undefined || this.#queue.policies.includes(policy)) continue;
      if ((this.#keyOf.get(policy) ?? key) !== key) {
        throw new TypeError(
          `${name} cannot be shared: the key ${show(key)} got the policy of another key, and the store keeps one budget ` +
            'for each key. Make a new policy for each key, or move it to limits',
        );
      }
      this.#keyOf.set(policy, key);
    }
  }

  /** The limits of the queue, or of a key. */
  limitsOf(scope: Scope): Limit[] {
    let limits = this.#limits.get(scope.budgets);
    if (limits) return limits;
    limits = [];
    for (const budget of scope.budgets) {
      if (budget.policy.local) continue;
      const policy = budget.policy as BuiltInPolicy;
      // Without `limit`, so that processes which disagree on it still count together. An update does not move it.
      const base = policy.identity.replace(/^([^:]*:[^:]*:)(.*)/s, (_, start, unit) => start + escaped(unit));
      const id = `${base}:${limits.filter((limit) => limit.id.startsWith(`${base}:`)).length}`;
      limits.push({ budget, policy, id, storedAt: `${this.scopeKey(scope.name)}:${id}` });
    }
    this.#limits.set(scope.budgets, limits);
    return limits;
  }

  /** All that apply to a key's tasks: the queue's first. */
  limitsOn(key: Key): Limit[] {
    return [...this.limitsOf(this.#queue), ...this.limitsOf(key)];
  }
}
