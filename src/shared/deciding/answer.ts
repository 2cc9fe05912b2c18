import type { Refused, Reply, Request } from '../protocol.js';
import { NOISE, StoredLimit } from './stored-limit.js';
import { StoredScope } from './stored-scope.js';
import type { Tables } from './tables.js';

/** For how long after a correction others are told to look out for refunds. */
const CORRECTING = 3_600_000;

/** What one ask needs of one of its scopes. */
interface Share {
  scope: StoredScope;
  by: number;
  amounts: number[];
  room: number[] | undefined;
}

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
  function passes({ scope, by, amounts, room }: Share, ask: number): boolean {
    const refusal = scope.check(room ?? amounts, room !== undefined);
    scope.mine = undefined;
    if (!refusal) return true;
    const wait = Math.min(Math.ceil(refusal.wait - NOISE), 1e13);
    const recheck = Math.max(request.recheck, scope.poll);
    const mayBeRefunded = refusal.why !== 'hold' && wait > recheck && tables.read(correcting);
    const askIn = Math.min(mayBeRefunded ? recheck : wait, scope.silence);
    scope.standInLine(client, amounts, askIn, room !== undefined);
    refusals.push({ ask, by, why: refusal.why, wait, askIn });
    return false;
  }

  if (request.asks.length > 0) queue.mine = undefined;
  const holdFor = ({ isSlot }: StoredLimit): number => (isSlot ? request.slotHold : request.rateHold);
  const granted = request.asks.map(([id, indexes, amounts, room], ask) => {
    let end = 0;
    const shares = indexes.map((index, place): Share => {
      const [scope, start] = [scopes[index - 1], end];
      end += scope.limits.length;
      return { scope, by: place + 1, amounts: amounts.slice(start, end), room: room?.slice(start, end) };
    });
    // The narrowest is asked first, so that one who must wait for its own limits takes no place in the others' lines.
    if (shares.some(({ scope }) => scope.isRefused) || !shares.toReversed().every((share) => passes(share, ask + 1)))
      return 0;
    for (const { scope, amounts: own } of shares) scope.grant(id, own, holdFor);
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
