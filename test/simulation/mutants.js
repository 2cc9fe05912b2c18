// Shows that the simulation can fail: plants one fault against each guarantee in a copy of the source.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const faults = [
  [
    'Never over',
    'a slot too many',
    'scheduler/scheduler.ts',
    'running < this.settings.slots',
    'running <= this.settings.slots',
  ],
  ['Never over', 'calls in transit are not counted', 'limits/budget.ts', 'amount + this.held', 'amount'],
  [
    'Never idle',
    'a key wakes 1 ms late',
    'limits/waiting.ts',
    'set(key, this.#note(key, wait, askIn, at))',
    'set(key, this.#note(key, wait, askIn, at) + 1)',
  ],
  [
    'All or none',
    'a failed charge is not undone',
    'limits/charge.ts',
    'chain.cancel(at)',
    '(chain.land(at), chain.release(at))',
  ],
  [
    'Every promise settles once',
    'a dropped task is not rejected',
    'scheduler/outcomes.ts',
    'this.settle(caller, rejection(error));',
    'this.settle(caller, attempt ? rejection(error) : new Promise(() => {}));',
  ],
  ['In order', 'a key keeps the turn', 'store/memory-store.ts', 'line.next !== undefined && tookTurn', 'false'],
  [
    'Nothing left behind',
    "a deadline's alarm stays",
    'scheduler/outcomes.ts',
    'this.#timer.cancel(extras.deadline);',
    '',
  ],
];

for (const [guarantee, fault, file, right, wrong] of faults) {
  const copy = mkdtempSync(join(tmpdir(), 'paceline-'));
  for (const path of ['src', 'test/simulation', 'test/support/fakes.js', 'tsconfig.json', 'package.json'])
    cpSync(path, join(copy, path), { recursive: true });
  symlinkSync(resolve('node_modules'), join(copy, 'node_modules'));
  const source = readFileSync(join('src', file), 'utf8');
  if (!source.includes(right)) throw new Error(`src/${file} no longer has "${right}"`);
  writeFileSync(join(copy, 'src', file), source.replace(right, wrong));
  const env = { ...process.env, NO_SHRINK: '1', NO_COLOR: '1' };
  const args = ['run', 'simulation.test', '--testNamePattern', 'six guarantees'];
  const { stdout, stderr } = spawnSync('node_modules/.bin/vitest', args, { cwd: copy, env, encoding: 'utf8' });
  rmSync(copy, { recursive: true });
  const [, runs, broken] = /failed after (\d+) tests.*?Got error: ([^:]+):/s.exec(stdout + stderr) ?? [];
  console.log(`${fault}: ${broken ? `caught as "${broken}" in scenario ${runs}` : 'NOT CAUGHT'}`);
  if (broken !== guarantee) process.exitCode = 1;
}
