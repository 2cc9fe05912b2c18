import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { isMissing } from '../support/programs.js';

const endings = {
  'byte-stream.js': '800000 bytes received',
  'candles.js': '415 candles asked for, 0 refusals',
  'crawler.js': /90 pages in all, and at most 10 from one site.*\n60 pages failed.* [5-9] requests/,
  'daily-quota.js': 'Sent by the four runs: 10, 10, 5, 0',
  'embeddings.js': '4995 embedded, 5 failed alone, 0 refusals',
  'fleet.js': '120 calls from 3 processes, 0 refusals',
  'gateway.js': /enterprise.*team.*free.*0 refusals/s,
  'llm-batch.js': '80 answers, 0 refusals',
  'llm-pool.js': /Pool: west is down.*Pool: west is up.*Pool: 150 answers, 0 over a limit.*Round-robin: 150 answers/s,
  'main.js': /Calls made: 200\nRefusals: {3}0.*down with \d+ calls held, up after.*Calls lost: 0/s,
};

const run = (name, ...args) => promisify(execFile)(process.execPath, [`examples/${name}`, ...args]);
// It is idle for a minute, so it runs beside the others.
const slow = { 'llm-pool.js': run('llm-pool.js') };
const names = readdirSync('examples').sort((a, b) => Number(a in slow) - Number(b in slow));

for (const name of names) {
  const skip = name === 'fleet.js' && isMissing('redis-server');
  test(`examples/${name} runs`, { skip, timeout: 120_000 }, async () => {
    const { stdout, stderr } = await (slow[name] ?? run(name));
    expect(stdout).toMatch(endings[name] ?? 'an ending in this file');
    expect(stderr).toBe('');
  });
}

test.skipIf(isMissing('postgres'))('examples/fleet.js runs on PostgreSQL', async () => {
  const { port, stop } = await startPostgres();
  onTestFinished(stop);
  const { stdout, stderr } = await run('fleet.js', `postgres://postgres@127.0.0.1:${port}/postgres`);
  expect([stdout, stderr]).toEqual([expect.stringContaining(endings['fleet.js']), '']);
});
