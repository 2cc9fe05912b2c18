import type { Refused, Reply, Request } from '../protocol.js';
import { NOISE, StoredLimit } from './stored-limit.js';
import { StoredScope } from './stored-scope.js';
import type { Tables } from './tables.js';

/** For how long after a correction others are told to look out for refunds. */
const CORRECTING = 3_600_000;

/** Takes in reports and holds, answers the asks in order, and saves: what the script of paceline/redis does. */
export function answer(tables: Tables, keys: string[], request: Request): Reply {
  const { now } = tables.clock;
  const { client, since } = request;
  const [correcting] = keys;
  const limits = request.limits.map((entry) => new StoredLimit(tables, keys[entry.key - 1], entry));
  const scopes = request.scopes.map((entry) => new StoredScope(tables, keys[entry.key - 1], entry, limits, request));
  const dates = request.reports.map((report) => limits[report[1] - 1].report(report));
  for (const [index, { leased }] of request.limits.entries())
    if (leased !== undefined) limits[index].lease(client, leased, request.slotHold);
  if (request.reports.some(([, , amount, confirmed]) => amount !== confirmed))
    tables.write(correcting, {}, now + CORRECTING);

  const [queue] = scopes;
  const refusals: Refused[] = [];
  function passes(scope: StoredScope, ask: number, amounts: number[], room: number[] | undefined): boolean {
    if (scope.isRefused) return false;
    const refusal = scope.check(room ?? amounts, room !== undefined);
    scope.mine = undefined;
    if (!refusal) return true;
    const wait = Math.min(Math.ceil(refusal.wait - NOISE), 1e13);
    const recheck = Math.max(request.recheck, scope.poll);
    const mayBeRefunded = refusal.why !== 'hold' && wait > recheck && tables.read(correcting);
    const askIn = Math.min(mayBeRefunded ? recheck : wait, scope.silence);
    scope.standInLine(client, amounts, askIn, room !== undefined);
    refusals.push({ ask, byQueue: scope === queue, why: refusal.why, wait, askIn });
    return false;
  }

  if (request.asks.length > 0) queue.mine = undefined;
  const holdFor = ({ isSlot }: StoredLimit): number => (isSlot ? request.slotHold : request.rateHold);
  const granted = request.asks.map(([id, scope, amounts, room], index) => {
    const key = scope > 1 ? scopes[scope - 1] : undefined;
    const ofKey = amounts.slice(queue.limits.length);
    if (queue.isRefused || (key && !passes(key, index + 1, ofKey, room?.slice(queue.limits.length)))) return 0;
    if (!passes(queue, index + 1, amounts, room)) return 0;
    queue.grant(id, amounts, holdFor);
    key?.grant(id, ofKey, holdFor);
    return 1;
  });

  const asked = request.wantsBalances && {
    balances: limits.map((limit) => limit.balance()),
    holds: scopes.map(({ heldFor }) => heldFor),
  };
  for (const each of [...limits, ...scopes]) each.save();
  const freed = since ? tables.freedSince(Number(since), correcting.slice(0, correcting.indexOf('}') + 1)) : [];
  return { granted: granted.join(''), dates, refusals, now: `${now}`, freed, ...asked };
}
