// Shows limits that outlive a process: a script that wants 10 calls is run four times under a quota of 25 a day.
// From Node 22.13 on it needs nothing but paceline. On older versions it uses libsql.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createQueue, slidingWindow, WaitTimeoutError } from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

/** One run, as cron would start it. Prints how many calls it made. */
async function run(/** @type {string} */ file) {
  const library = process.getBuiltinModule?.('node:sqlite') ? 'node:sqlite' : 'libsql';
  const { default: fallback, DatabaseSync = fallback } = await import(library);
  const queue = createQueue({
    limits: [slidingWindow({ limit: 25, interval: '1d' })],
    // A call that would have to wait for tomorrow is left to a later run.
    maxWait: '1s',
    shared: sharedLimits({ db: new DatabaseSync(file), name: 'weather-api' }),
  });
  let sent = 0;
  try {
    while (sent < 10) await queue.push(() => sent++);
  } catch (error) {
    if (!(error instanceof WaitTimeoutError)) throw error;
  }
  await queue.close();
  console.log(sent);
}

if (process.argv[2]) await run(process.argv[2]);
else {
  console.log('Four runs each want 10 calls of a daily 25');
  const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
  const args = ['--no-warnings', process.argv[1], join(folder, 'limits.db')];
  const counts = [1, 2, 3, 4].map(() => Number(execFileSync(process.execPath, args)));
  rmSync(folder, { recursive: true });
  console.log(`Sent by the four runs: ${counts.join(', ')}`);
}
