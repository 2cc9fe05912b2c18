import { answer } from '../deciding/answer.js';
import type { Tables } from '../deciding/tables.js';
import { RECEIPTS_KEPT, type Reply, type Report, type Request } from '../protocol.js';

/** How long a queue's last reply is kept, if there is no receipt with it. */
const REPLY_KEPT = 30_000;

/** What is remembered of one queue's round trips. */
interface Trips {
  number: number;
  reply: Reply;
  /** By grant and limit: the amount, the round trip that brought it, and the date that it got. */
  receipts: Record<string, [amount: number, trip: number, date: string]>;
}

/**
 * Answers a request so that it grants and refunds once. One that is applied again gets the reply that it had. After a lost
 * reply the queue sends its reports anew, so each leaves a receipt until the queue has heard that it was taken in. A receipt
 * is named by `storedAs`, which is short whatever the key.
 */
export function answerOnce(
  tables: Tables,
  tripsKey: string,
  keys: string[],
  request: Request,
  storedAs: (key: string) => string,
): Reply {
  const { trip } = request;
  if (!trip) return answer(tables, keys, request);
  const last = tables.read<Trips>(tripsKey);
  if (last && trip.number <= last.number) return last.reply;
  const receipts = Object.fromEntries(
    Object.entries(last?.receipts ?? {}).filter(([, [, by]]) => by !== trip.answered),
  );
  const names = request.reports.map(([id, limit]) => `${id} ${storedAs(keys[request.limits[limit - 1].key - 1])}`);
  const reports = request.reports.map(([id, limit, amount, confirmed, holdFor, isLeased, date], index): Report => {
    const [known, , knownDate] = receipts[names[index]] ?? [confirmed, 0, date];
    return [id, limit, amount, known, holdFor, isLeased, knownDate];
  });
  const reply = answer(tables, keys, { ...request, reports });
  for (const [index, [, limit, amount, , , , date]] of reports.entries()) {
    // A slot's report can be taken in twice with no harm.
    if (request.limits[limit - 1].kind === 'concurrency') continue;
    reply.dates[index] ||= date === request.reports[index][6] ? '' : date;
    receipts[names[index]] = [amount, trip.number, reply.dates[index] || date];
  }
  const keptFor = Object.keys(receipts).length > 0 ? RECEIPTS_KEPT : REPLY_KEPT;
  tables.write(tripsKey, { number: trip.number, reply, receipts }, tables.clock.now + keptFor);
  return reply;
}
