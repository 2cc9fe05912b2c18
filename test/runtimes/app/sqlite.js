// One run of a script under a quota of 25, and what each policy lets through with and without the database.
import * as paceline from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

const [library, file] = process.argv.slice(2);
const { DatabaseSync, Database = DatabaseSync } = await import(library);
const db = new Database(file);

async function countFree(policy, tries, name) {
  const queue = paceline.createQueue({ limits: [policy], shared: name && sharedLimits({ db, name }) });
  const permits = await Promise.allSettled(Array.from({ length: tries }, () => queue.acquire({ maxWait: 0 })));
  const given = permits.flatMap(({ value }) => value ?? []);
  given[0]?.release(name === 'quota' ? 1 : 0);
  const afterRefund = name === 'quota' ? [] : await Promise.allSettled([queue.take({ maxWait: 0 })]);
  for (const permit of given) permit.release();
  await queue.close();
  return [given.length, ...afterRefund.map(({ status }) => status)];
}

const [sent] = await countFree(paceline.slidingWindow({ limit: 25, interval: '1d' }), 10, 'quota');
const [stored, local] = [[], []];
for (const kind of ['slidingWindow', 'weightedWindow', 'fixedWindow', 'tokenBucket', 'spacing', 'concurrency']) {
  const make = () => paceline[kind](kind === 'concurrency' ? 3 : { limit: 3, interval: '1d' });
  stored.push(await countFree(make(), 5, kind));
  local.push(await countFree(make(), 5));
}
console.log(JSON.stringify({ sent, stored, local }));
