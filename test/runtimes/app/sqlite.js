// One run of a script that wants 10 calls under a daily quota of 25. Prints how many it got.
import { createQueue, slidingWindow } from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

const [library, file, ...options] = process.argv.slice(2);
const { DatabaseSync, Database = DatabaseSync } = await import(library);
const shared = sharedLimits({ db: new Database(file, ...options.map((text) => JSON.parse(text))), name: 'quota' });
const queue = createQueue({ limits: [slidingWindow({ limit: 25, interval: '1d' })], maxWait: 0, shared });

const calls = await Promise.allSettled(Array.from({ length: 10 }, () => queue.push(() => {})));
await queue.close();
console.log(String(calls.filter(({ status }) => status === 'fulfilled').length));
