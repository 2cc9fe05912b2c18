import { describe, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { tokenBucket } from '../../src/index.js';
import { callMany, jitteryFetch, reportingServers, startSlowServer } from '../support/http-servers.js';
import { isMissing, startHaproxy, startNginx, startNginxCap } from '../support/programs.js';

const ALL_OK = Array(200).fill(200);

async function callThrough(server, options = {}) {
  const fetch = jitteryFetch();
  try {
    const limited = limitFetch({ ...options, fetch });
    const statuses = await callMany(limited, server.url ?? `http://127.0.0.1:${server.port}`);
    return { statuses, answers: fetch.answers, limits: limited.queue.inspect().limits };
  } finally {
    await server.stop();
  }
}

describe.concurrent('200 calls with 0-40 ms of jitter', () => {
  const withNginx = test.skipIf(isMissing('nginx'));

  // A machine that stalls for half a window can draw a refusal, so servers.test.ts counts those on a fake clock.
  for (const [name, start] of Object.entries(reportingServers)) {
    test(`all pass ${name}, whose quota is learned`, async ({ expect }) => {
      const { statuses, limits } = await callThrough(await start());
      expect(statuses).toEqual(ALL_OK);
      expect(limits).toContainEqual(expect.objectContaining({ learned: 'quota', limit: 20 }));
    });
  }

  withNginx('draw no refusal from nginx, with its limit given', async ({ expect }) => {
    const limits = [tokenBucket({ limit: 20, interval: '1s', burst: 10 })];
    const { statuses, answers } = await callThrough(await startNginx(10), { limits, maxTransit: Infinity });
    expect([statuses, answers.length]).toEqual([ALL_OK, 200]);
  });

  // How many refusals these draw is luck. servers.test.ts bounds that on simulated twins, and the benchmark measures it.
  withNginx('all pass the limit of nginx, with none given', async ({ expect }) => {
    expect((await callThrough(await startNginx(10))).statuses).toEqual(ALL_OK);
  });

  withNginx("all pass nginx's limit_conn", async ({ expect, onTestFinished }) => {
    const behind = await startSlowServer(200);
    onTestFinished(behind.stop);
    expect((await callThrough(await startNginxCap(5, behind.url))).statuses).toEqual(ALL_OK);
  });

  test.skipIf(isMissing('haproxy'))("all pass HAProxy's stick table, which counts refusals too", async ({ expect }) => {
    expect((await callThrough(await startHaproxy())).statuses).toEqual(ALL_OK);
  });
});
