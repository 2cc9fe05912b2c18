// Takes turns for four seconds as fast as it can, on a disk that needs 20 ms for a commit, and sends how many failed.
import Database from 'libsql';
import { createQueue, slidingWindow } from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

const real = new Database(JSON.parse(process.argv[2]).file);
function exec(sql) {
  if (sql === 'COMMIT') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
  return real.exec(sql);
}
const db = { exec, prepare: (sql) => real.prepare(sql) };
const queue = createQueue({
  limits: [slidingWindow({ limit: 100_000, interval: '1d' })],
  shared: sharedLimits({ db, name: 'api', whenDown: 'reject', timeout: '2s' }),
}).on('error', () => {});

let rejected = 0;
for (const end = performance.now() + 4000; performance.now() < end; ) await queue.take().catch(() => rejected++);
process.send({ rejected }, () => process.exit());
