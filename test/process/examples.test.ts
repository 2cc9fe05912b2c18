import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { isMissing } from '../support/programs.js';

const endings = {
  'byte-stream.js': '800000 bytes received',
  'candles.js': '415 candles asked for, 0 refusals',
  'crawler.js': '90 pages in all, and at most 10 from one site',
  'daily-quota.js': 'Sent by the four runs: 10, 10, 5, 0',
  'embeddings.js': '4995 embedded, 5 failed alone, 0 refusals',
  'fleet.js': '120 calls from 3 processes, 0 refusals',
  'llm-batch.js': '80 answers, 0 refusals',
  'main.js': 'Calls made: 200\nRefusals:   0',
};

for (const name of readdirSync('examples')) {
  test.skipIf(name === 'fleet.js' && isMissing('redis-server'))(`examples/${name} runs`, async () => {
    const { stdout, stderr } = await promisify(execFile)(process.execPath, [`examples/${name}`]);
    expect(stdout).toContain(endings[name]);
    expect(stderr).toBe('');
  });
}
