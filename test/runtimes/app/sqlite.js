// One run of a script under a quota of 25, and what each policy lets through with and without the database.
import { concurrency, createQueue, fixedWindow, slidingWindow, spacing, tokenBucket, weightedWindow } from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

const [library, file] = process.argv.slice(2);
const { DatabaseSync, Database = DatabaseSync } = await import(library);
const db = new Database(file);

async function countFree(policy, tries, name) {
  const queue = createQueue({ limits: [policy], shared: name && sharedLimits({ db, name }) });
  const permits = await Promise.allSettled(Array.from({ length: tries }, () => queue.acquire({ maxWait: 0 })));
  const given = permits.flatMap(({ value }) => value ?? []);
  given[0]?.release(name === 'quota' ? 1 : 0);
  const afterRefund = name === 'quota' ? [] : await Promise.allSettled([queue.take({ maxWait: 0 })]);
  for (const permit of given) permit.release();
  await queue.close();
  return [given.length, ...afterRefund.map(({ status }) => status)];
}

const [sent] = await countFree(slidingWindow({ limit: 25, interval: '1d' }), 10, 'quota');
const [stored, local] = [[], []];
for (const [kind, policy] of Object.entries({
  slidingWindow,
  weightedWindow,
  fixedWindow,
  tokenBucket,
  spacing,
  concurrency,
})) {
  const make = () => policy(kind === 'concurrency' ? 3 : { limit: 3, interval: '1d' });
  stored.push(await countFree(make(), 5, kind));
  local.push(await countFree(make(), 5));
}
console.log(JSON.stringify({ sent, stored, local }));
