import { remember } from '../../collections/remember.js';

/** A server chooses the names of quotas and a caller the paths, so neither may grow without end. */
export const MOST_REMEMBERED = 2000;
const DEEPEST = 8;

/** A request's method and path, and then each shorter path that it lies under, down to the origin (''). */
export type Route = readonly string[];

export function routeOf(method: string, path: string): Route {
  const segments = path.split('/').slice(0, DEEPEST);
  return [`${path} ${method}`, ...segments.map((_, index) => segments.slice(0, segments.length - index).join('/'))];
}

interface Branch<Quota> {
  quotas: readonly Quota[];
  /** The next longer path, by way of which the quotas were seen. */
  via: string | undefined;
  /** Two paths under it drew on these quotas, so the others probably do too. */
  isCommon: boolean;
  /** The method of all those requests, if they had only one. Another may have a quota of its own. */
  method: string | undefined;
}

const methodOf = ([exact]: Route): string => exact.slice(exact.indexOf(' ') + 1).split(' ')[0];

function same<Quota>(a: readonly Quota[], b: readonly Quota[]): boolean {
  return a.length === b.length && a.every((quota, index) => quota === b[index]);
}

/**
 * For a server whose quotas each count only some paths. It keeps which quotas each route draws on. A new route is taken
 * to be like its nearest known neighbour: once `/search/a` and `/search/b` have drawn on one quota, so does
 * `/search/c`.
 */
export class Routes<Quota> {
  /** Whether the origin has quotas that count only some routes. Then a new top-level path may well have its own. */
  isDivided = false;
  readonly #branches = new Map<string, Branch<Quota>>();

  find(route: Route): { quotas: readonly Quota[]; isSure: boolean } {
    const method = methodOf(route);
    let quotas: readonly Quota[] | undefined;
    for (const path of route) {
      const branch = this.#branches.get(path);
      if (!branch) continue;
      quotas ??= branch.quotas;
      const isLikeMethod = !method || !branch.method || branch.method === method;
      const isCommon = branch.isCommon && isLikeMethod && !(path === '' && this.isDivided);
      if (path === route[0] || (isCommon && same(branch.quotas, quotas))) return { quotas, isSure: true };
    }
    return { quotas: quotas ?? [], isSure: false };
  }

  /** Whether paths with nothing in common have drawn on the same quotas, and none on others. */
  get isUndivided(): boolean {
    return !this.isDivided && this.#branches.get('')?.isCommon === true;
  }

  /** What was seen of this very route. */
  seenAt(route: Route): readonly Quota[] | undefined {
    return this.#branches.get(route[0])?.quotas;
  }

  learn(route: Route, quotas: readonly Quota[]): void {
    const method = methodOf(route);
    // That one route is free says nothing of its neighbours.
    for (const [depth, path] of (quotas.length > 0 ? route : [route[0]]).entries()) {
      const via = route[depth - 1];
      let branch = this.#branches.get(path);
      if (branch && same(branch.quotas, quotas)) {
        branch.isCommon ||= branch.via !== via;
        if (branch.method !== method) branch.method = undefined;
      } else if (!branch?.isCommon) branch = { quotas, via, isCommon: false, method };
      remember(this.#branches, path, branch, MOST_REMEMBERED);
    }
  }

  forget(): void {
    this.#branches.clear();
  }
}
