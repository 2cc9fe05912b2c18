import { spawnSync } from 'node:child_process';

const PRELUDE = `
  import { createRequire } from 'node:module';
  import * as esm from 'paceline';
  const { concurrency, createQueue, slidingWindow, spacing } = esm;
  const require = createRequire(process.cwd() + '/');
  const tick = () => new Promise((resolve) => setTimeout(resolve, 5));
  const heap = async () => { await tick(); gc(); await tick(); gc(); return process.memoryUsage().heapUsed / 1e6; };
`;

/** Runs a script against the built package, in a process of its own. */
export function run(script, timeout = 50_000) {
  const args = ['--expose-gc', '--input-type=module', '-e', PRELUDE + script];
  const { stdout, stderr, status } = spawnSync(process.execPath, args, { encoding: 'utf8', timeout });
  return { printed: stdout.trim(), stderr, status };
}
