// Hosts that lack something, or have it wrapped or as a stub. The real ones are in test/runtimes.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, test } from 'vitest';

/** Changes the host, imports the build, and runs the script. Gives what that returns. */
async function inHost(setUp, script) {
  const code = `
    import { createRequire } from 'node:module';
    const require = createRequire(process.cwd() + '/');
    const { stdout } = process;
    const { Response, Request, setTimeout: realTimeout } = globalThis;
    const ok = async () => new Response('ok');
    await ok();
    const stub = () => { throw new Error('Not supported here'); };
    ${setUp}
    const paceline = await import('paceline');
    const { batch, createLimiter, createQueue, spacing } = paceline;
    const { createHttpQueue, limitFetch } = await import('paceline/http');
    stdout.write(JSON.stringify(await (async () => { ${script} })()));`;
  const args = ['--input-type=module', '-e', code];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { timeout: 30_000 });
  return stderr || JSON.parse(stdout);
}

const without = (...names) => names.map((name) => `delete globalThis.${name};`).join('');
const stubs = (...names) => names.map((name) => `globalThis.${name} = function () { stub(); };`).join('');
const TURNS = ['setImmediate', 'MessageChannel'];

const OLD_SIGNALS = `
  globalThis.AbortController = class {
    signal = Object.assign(new EventTarget(), { aborted: false });
    abort() {
      this.signal.aborted = true;
      this.signal.dispatchEvent(new Event('abort'));
    }
  };`;

/** Works for 300 ms in tasks of a ms, and gives whether a timer ran before the last third. */
const BACKLOG = `
  let ran = 0;
  const work = async () => { ran++; for (const end = Date.now() + 1; Date.now() < end; ); };
  const seen = new Promise((resolve) => realTimeout(() => resolve(ran), 1));
  await createQueue({ concurrency: 1 }).pushAll(Array(300).fill(work));
  const timersRan = (await seen) < 200;`;

describe.concurrent('every way in works, and a backlog lets timers run, in a host', () => {
  test.for([
    ['with no way to take a turn but setTimeout', without(...TURNS)],
    ['whose ways to take a turn throw', stubs(...TURNS)],
    ['with no process', without('process')],
    [
      'whose process throws',
      `globalThis.process = { versions: { node: '20' }, nextTick: stub, getBuiltinModule: stub };`,
    ],
    ['whose setImmediate is a microtask', `globalThis.process = {}; globalThis.setImmediate = queueMicrotask;`],
    ['with no FinalizationRegistry', without('FinalizationRegistry')],
    ["without the web's classes", without('Response', 'Request', 'FormData', 'crypto')],
    ['whose signals have no reason', OLD_SIGNALS],
  ])('%s', async ([, setUp], { expect }) => {
    const script = `
      ${BACKLOG}
      const { signal } = new AbortController();
      const limit = createLimiter({ limits: [spacing({ interval: 5 })] });
      const double = batch(createQueue(), (items) => items.map((item) => item * items.length));
      const answers = [new Response('{"retry_after_ms":5}', { status: 429 }), new Response('ok')];
      const fetch = limitFetch({ fetch: async () => answers.shift() });
      const api = createHttpQueue();
      const items = [];
      for await (const item of api.map([1], (item) => item, { signal })) items.push(item);
      for await (const item of api.stream(async function* () { yield 2; })) items.push(item);
      return [
        timersRan,
        items,
        await Promise.all([1, 2, 3].map((n) => limit(() => n))),
        await Promise.all([1, 2].map(double)),
        await Promise.all([1, 2].map((n) => api.push(async () => n, { dedupe: 'one' }))),
        await (await fetch('http://127.0.0.1/', { method: 'POST', body: new Uint8Array(1), signal })).text(),
      ];`;
    expect(await inHost(setUp, script)).toEqual([true, [1, 2], [1, 2, 3], [2, 4], [1, 1], 'ok']);
  });
});

describe.concurrent('a backlog lets timers run', () => {
  const wrapped = 'const real = setTimeout; globalThis.setTimeout = (...args) => real(...args);';
  const FAKE = `const clock = require('@sinonjs/fake-timers').install({ toFake: ['setTimeout', 'setImmediate', 'performance'] });`;
  test.for([
    ['a tracer has wrapped setTimeout before the import', wrapped, ''],
    ['a tracer has wrapped it after', '', wrapped],
    ['it is bound', 'globalThis.setTimeout = setTimeout.bind(globalThis);', ''],
    ['the clock is wrapped', '', 'const now = performance.now.bind(performance); performance.now = () => now();'],
    ['fake timers were installed during the import, and are gone', FAKE, 'clock.uninstall();'],
  ])('where %s', async ([, before, after], { expect }) => {
    expect(await inHost(before, `${after} ${BACKLOG} return timersRan;`)).toBe(true);
  });
});

test.concurrent('where signals have no reason, an abort is an AbortError, and our own signals have one', async ({
  expect,
}) => {
  const script = `
    const stop = new AbortController();
    const { signal } = stop;
    const never = () => new Promise(() => {});
    const [queue, limit] = [createQueue({ concurrency: 1, abortGrace: 0 }), createLimiter({ concurrency: 1 })];
    const start = () => [
      queue.push(never, { signal }),
      limit(never, { signal }),
      createQueue({ signal }).push(never),
      batch(queue, never)(1, { signal }),
      queue.map([1], never, { signal }).next(),
      limitFetch({ fetch: never })('http://127.0.0.1/', { signal }),
    ];
    const calls = [...start(), ...start()];
    stop.abort();
    const names = (await Promise.allSettled([...calls, ...start()])).map(({ reason }) => reason.name);
    let own;
    await queue.push(({ signal }) => never((own = signal)), { timeout: 5 }).catch(() => {});
    return [names.length, ...new Set(names), own.reason.name];`;
  expect(await inHost(OLD_SIGNALS, script)).toEqual([18, 'AbortError', 'TimeoutError']);
});

test.concurrent("a task keeps its caller's context where AsyncLocalStorage is only a global", async ({ expect }) => {
  const setUp = `globalThis.AsyncLocalStorage = require('node:async_hooks').AsyncLocalStorage; ${without('process')}`;
  const script = `
    const [storage, limit] = [new AsyncLocalStorage(), createLimiter({ concurrency: 1 })];
    return Promise.all([1, 2, 3].map((n) => storage.run(n, () => limit(async () => storage.getStore()))));`;
  expect(await inHost(setUp, script)).toEqual([1, 2, 3]);
});

describe.concurrent('the limited fetch, made the global one, sends each request once through the one before', () => {
  const around = (wrapper) => `{ const inner = fetch; globalThis.fetch = ${wrapper}; }`;
  const afterAwait = around('async (input, init) => inner(input, { ...(await init) })');
  const asRequest = around('(...args) => inner(new Request(...args))');
  test.for([
    ['by itself', '', ''],
    ['twice over', '', 'globalThis.fetch = limitFetch({ concurrency: 1 });'],
    ['under a wrapper that awaits', without('process'), afterAwait],
    ['under one that makes a Request', without('process'), asRequest],
    ['under one that does both', '', around('async (...args) => inner(await new Request(...args))')],
  ])('%s', async ([, setUp, wrap], { expect }) => {
    const script = `
      let sent = 0;
      globalThis.fetch = () => ok(sent++);
      const { queue } = (globalThis.fetch = limitFetch({ concurrency: 1 }));
      ${wrap}
      const responses = await Promise.all([1, 2, 3].map(() => fetch('http://127.0.0.1/')));
      return [responses.map(({ status }) => status), sent, queue.stats().succeeded];`;
    expect(await inHost(setUp, script)).toEqual([[200, 200, 200], 3, 3]);
  });
});

test.concurrent('limitFetch names the cause if there is no fetch, and uses one that is installed later', async ({
  expect,
}) => {
  const script = `
    const limited = limitFetch({ retry: 0 });
    const message = await limited('http://127.0.0.1/').catch(({ message }) => message);
    globalThis.fetch = ok;
    return [message, (await limited('http://127.0.0.1/')).status];`;
  expect(await inHost(without('fetch'), script)).toEqual([expect.stringContaining('no global fetch'), 200]);
});

test.concurrent('a request has a signal only if something may abort it, or it is a retry', async ({ expect }) => {
  const script = `
    async function signals(options, init, statuses = [200]) {
      const had = [];
      const fetch = async (_, { signal }) => new Response(null, { status: statuses[had.push(Boolean(signal)) - 1] });
      await limitFetch({ ...options, fetch })('http://127.0.0.1/', init);
      return had.join();
    }
    const { signal } = new AbortController();
    return Promise.all([
      signals(), signals({}, {}, [502, 200]),
      signals({}, { signal }), signals({ signal }), signals({ timeout: '1m' }), signals({ deadline: '1m' }),
    ]);`;
  expect(await inHost('', script)).toEqual(['false', 'false,true', 'true', 'true', 'true', 'true']);
});

test.concurrent('the CommonJS entries share one core, and helpers of either copy work on queues of either', async ({
  expect,
}) => {
  const script = `
    const [cjs, http] = [require('paceline'), require('paceline/http')];
    const results = [];
    for (const { pool, batch } of [cjs, paceline]) {
      for (const make of [http.createHttpQueue, createHttpQueue]) {
        results.push(await pool(make(), ['east'], ({ key }) => key)() + await batch(make(), (items) => items)(1));
      }
    }
    const error = await http.createHttpQueue({ timeout: 1 }).push(() => new Promise(() => {})).catch((error) => error);
    return [results, error.constructor === cjs.TimeoutError];`;
  expect(await inHost('', script)).toEqual([Array(4).fill('east1'), true]);
});

test.concurrent('a Node that hides its async contexts is refused by name', async ({ expect }) => {
  const script = `
    return [createQueue, createLimiter, createHttpQueue, limitFetch].map((make) => {
      try { make(); } catch ({ message }) { return message; }
    });`;
  expect(await inHost('delete process.getBuiltinModule;', script)).toEqual(
    Array(4).fill(expect.stringContaining('20.16')),
  );
});

test.concurrent('the grace of a function that never returns keeps the process alive only for a close', async ({
  expect,
}) => {
  const script = (abortGrace, ending) => `
    const queue = createQueue({ timeout: 5, abortGrace: ${abortGrace} });
    await queue.push(() => new Promise(() => {})).catch(() => {});
    ${ending}
    return queue.running;`;
  expect(await inHost('', script("'1h'", ''))).toBe(1);
  expect(await inHost('', script(200, 'await queue.close();'))).toBe(0);
});
