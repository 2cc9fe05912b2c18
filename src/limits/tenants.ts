import { isThenable } from '../checks.js';
import type { Policy } from '../policies/policy.js';
import type { Plan, Settings } from '../task/settings.js';
import { now } from '../time/clock.js';
import { Keys } from './keys.js';
import { Tenant } from './scope.js';

/** An idle tenant is kept for so many ms at least, so that one who awaits each call is not looked up for each. */
const LINGER = 1000;
/** A look-up that has taken so many ms may be lost, so the next push asks again. */
const PATIENCE = 30_000;

/** What the tenants need of their queue. */
export interface TenantsHost {
  readonly settings: Pick<Settings, 'perTenant'>;
  /** Throws if the policies cannot be used. */
  setLimits(tenant: Tenant, policies: readonly Policy[]): void;
  /** A look-up has ended while tasks may wait. `apply` puts the plan in force, or throws why there is none, which this then throws too. */
  planned(tenant: Tenant, apply: () => void): void;
  fault(error: unknown): void;
}

/** A queue's tenants and their plans. A plan is looked up once while its tenant is in use. */
export class Tenants {
  readonly #host: TenantsHost;
  readonly #records: Keys;

  constructor(host: TenantsHost) {
    this.#host = host;
    this.#records = new Keys(Tenant, () => (tenant) => dropPlan(tenant as Tenant), host.fault);
  }

  find(name: string): Tenant | undefined {
    return this.#records.find(name) as Tenant | undefined;
  }

  /** The tenant, whose plan may still be on its way. Follow with `rest` in case no work is added. Throws if `perTenant` does. */
  open(name: string, at: number): Tenant {
    const tenant = this.#records.open(name, at) as Tenant;
    try {
      if (!tenant.hasPlan && !(tenant.lookUp && at < tenant.keptUntil)) this.#lookUp(tenant);
    } catch (error) {
      this.rest(tenant);
      throw error;
    }
    return tenant;
  }

  /** The tenant, once it has its plan. Rejects if the look-up fails. */
  async withPlan(name: string): Promise<Tenant> {
    const tenant = this.open(name, now());
    this.rest(tenant);
    await tenant.lookUp;
    return tenant.hasPlan ? tenant : this.withPlan(name);
  }

  /** Starts to forget the tenant, if it is idle. */
  rest(tenant: Tenant): void {
    if (!tenant.lookUp) tenant.keptUntil = now() + LINGER;
    this.#records.rest(tenant);
  }

  all(): Tenant[] {
    return this.#records.all().filter((record) => record instanceof Tenant);
  }

  /** `perTenant` has changed. An idle tenant is looked up again at its next push, and a busy one now. */
  replan(tenant: Tenant): void {
    dropPlan(tenant);
    if (isBusy(tenant)) this.#lookUp(tenant);
  }

  /** Throws if `perTenant` does, unless the tenant is busy. Its waiting tasks then hear of that. */
  #lookUp(tenant: Tenant): void {
    const ask = (): Plan | Promise<Plan> => this.#host.settings.perTenant?.(tenant.name as string) ?? {};
    const plan = isBusy(tenant) ? Promise.resolve().then(ask) : ask();
    if (!isThenable(plan)) {
      this.#apply(tenant, plan as Plan);
      return;
    }
    const end = (found: () => Plan): void => {
      if (tenant.lookUp !== lookUp) return;
      tenant.lookUp = undefined;
      if (!tenant.isForgotten) this.#host.planned(tenant, () => this.#apply(tenant, found()));
    };
    const lookUp = (plan as Promise<Plan>).then(
      (found) => end(() => found),
      (error) =>
        end(() => {
          throw error;
        }),
    );
    // The tenant's tasks hear of a failure, and so does whoever awaits this.
    lookUp.catch(() => {});
    [tenant.lookUp, tenant.keptUntil] = [lookUp, now() + PATIENCE];
  }

  #apply(tenant: Tenant, { limits = [], weight = 1, maxQueued = Infinity }: Plan): void {
    this.#host.setLimits(tenant, limits);
    Object.assign(tenant, { weight, maxQueued, hasPlan: true, lookUp: undefined });
  }
}

const isBusy = ({ stats }: Tenant): boolean => stats.size + stats.running > 0;

/** The tenant keeps its policies, so that those of its next plan take over what was spent. */
function dropPlan(tenant: Tenant): void {
  Object.assign(tenant, { hasPlan: false, lookUp: undefined, maxQueued: Infinity });
}
