// Shows a quota that outlives a process: a script that wants 10 calls is run four times under 25 a day, which come back
// at midnight Pacific time. From Node 22.13 on it needs nothing but paceline. On older versions it uses libsql.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { calendarWindow, createQueue, WaitTimeoutError } from 'paceline';
import { sharedLimits } from 'paceline/sqlite';

const timeZone = 'America/Los_Angeles';

/** One run, as cron would start it. */
async function run(/** @type {string} */ file) {
  const library = process.getBuiltinModule?.('node:sqlite') ? 'node:sqlite' : 'libsql';
  const { default: fallback, DatabaseSync = fallback } = await import(library);
  const queue = createQueue({
    limits: [calendarWindow({ limit: 25, per: 'day', timeZone })],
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
  const [{ remaining, resetMs = 0 }] = await queue.usage();
  const returns = new Date(Math.round((Date.now() + resetMs) / 1000) * 1000).toLocaleString('en-US', { timeZone });
  console.log(`${sent} sent, ${remaining} left. All 25 return at ${returns} Pacific time.`);
  await queue.close();
}

if (process.argv[2]) await run(process.argv[2]);
else {
  console.log('Four runs each want 10 calls of a daily 25');
  const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
  const args = ['--no-warnings', process.argv[1], join(folder, 'limits.db')];
  const lines = [1, 2, 3, 4].map(() => execFileSync(process.execPath, args, { encoding: 'utf8' }));
  rmSync(folder, { recursive: true });
  console.log(`${lines.join('')}Sent by the four runs: ${lines.map((line) => Number.parseInt(line, 10)).join(', ')}`);
}
