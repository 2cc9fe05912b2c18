import { show } from '../checks.js';
import type { Budget } from '../limits/budget.js';
import type { ScopeId } from '../limits/remote.js';
import { type Key, type Scope, scopesOf, type Tenant } from '../limits/scope.js';
import { type BuiltInPolicy, builtInOf } from '../policies/built-in.js';
import type { Policy } from '../policies/policy.js';
import type { Task } from '../task/task.js';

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

export const idOf = (scope: Scope): ScopeId => (scope.who === 'tenant' ? (scope as Tenant) : scope.name);

/** Names the stored keys of one shared name. They all have one hash tag, so a script may use them in a Cluster. */
export class Catalog {
  readonly #prefix: string;
  readonly #queue: Scope;
  readonly #limits = new WeakMap<readonly Budget[], Limit[]>();
  readonly #ownerOf = new WeakMap<Policy, string>();

  constructor(name: string, queue: Scope) {
    this.#prefix = `paceline:{${escaped(name)}}`;
    this.#queue = queue;
  }

  /** The keys that every request begins with. */
  get commonKeys(): string[] {
    return ['receipts', 'receipts:expiry', 'freed'].map((name) => `${this.#prefix}:${name}`);
  }

  /** The key or tenant that a limit's stored key belongs to. Neither is set for the queue. */
  ownerIn(storedAt: string): { key?: string; tenant?: string } {
    const [, kind, text] = /\}:(key|tenant):([^:]*):/.exec(storedAt) ?? [];
    return kind
      ? { [kind]: text.replace(/%(....)/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16))) }
      : {};
  }

  /** The stored key for the hold and the line of a task key, a tenant or the queue. */
  scopeKey(id: ScopeId): string {
    if (typeof id === 'object') return `${this.#prefix}:tenant:${escaped(id.name as string)}`;
    return id === undefined ? `${this.#prefix}:queue` : `${this.#prefix}:key:${escaped(id)}`;
  }

  /** Throws if a policy's state cannot be kept in the store. */
  accept(policies: readonly Policy[], id: ScopeId): void {
    const [kind, owner, list] =
      typeof id === 'object'
        ? ['tenant', id.name, 'perTenant limits']
        : ['key', id, id === undefined ? 'limits' : 'perKey(key)'];
    for (const [index, policy] of policies.entries()) {
      if (policy.local) continue;
      const name = `${list}[${index}]`;
      if (!builtInOf(policy)) {
        throw new TypeError(
          `${name} cannot be shared: the store runs only the built-in policies. Give it local: true to keep it in the process`,
        );
      }
      if (id === undefined || this.#queue.policies.includes(policy)) continue;
      const storedAt = this.scopeKey(id);
      if ((this.#ownerOf.get(policy) ?? storedAt) !== storedAt) {
        throw new TypeError(
          `${name} cannot be shared: the ${kind} ${show(owner)} got the policy of another ${kind}, and the store keeps one budget ` +
            `for each ${kind}. Make a new policy for each ${kind}, or move it to limits`,
        );
      }
      this.#ownerOf.set(policy, storedAt);
    }
  }

  /** The limits of the queue, a key or a tenant. */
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
      limits.push({ budget, policy, id, storedAt: `${this.scopeKey(idOf(scope))}:${id}` });
    }
    this.#limits.set(scope.budgets, limits);
    return limits;
  }

  /** All that apply to the task: the queue's, its key's and then its tenant's. */
  limitsOn(task: Task<Key>): Limit[] {
    return scopesOf(this.#queue, task).flatMap((scope) => this.limitsOf(scope));
  }

  /** Undefined unless the task's tenant has limits in the store. Any other's tasks can use each other's grants. */
  tenantOf({ ofTenant }: Task<Key>): Tenant | undefined {
    return ofTenant && this.limitsOf(ofTenant).length > 0 ? ofTenant : undefined;
  }
}
