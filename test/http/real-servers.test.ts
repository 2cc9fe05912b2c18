import { describe, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { tokenBucket } from '../../src/index.js';
import { callMany, jitteryFetch, reportingServers, startSlowServer } from '../support/http-servers.js';
import { isMissing, startHaproxy, startNginx, startNginxCap } from '../support/programs.js';

const ALL_OK = Array(200).fill(200);

async function callThrough(server, options = {}) {
  const fetch = jitteryFetch();
  try {
    const statuses = await callMany(limitFetch({ ...options, fetch }), server.url ?? `http://127.0.0.1:${server.port}`);
    return { statuses, answers: fetch.answers };
  } finally {
    await server.stop();
  }
}

describe.concurrent('200 calls with 0-40 ms of jitter', () => {
  const withNginx = test.skipIf(isMissing('nginx'));

  for (const [name, start] of Object.entries(reportingServers)) {
    test(`draw no refusal from ${name}, with no limit given`, async ({ expect }) => {
      const { statuses, answers } = await callThrough(await start());
      expect([statuses, answers.length]).toEqual([ALL_OK, 200]);
    });
  }

  withNginx('draw no refusal from nginx, with its limit given', async ({ expect }) => {
    const limits = [tokenBucket({ limit: 20, interval: '1s', burst: 10 })];
    const { statuses, answers } = await callThrough(await startNginx(10), { limits });
    expect([statuses, answers.length]).toEqual([ALL_OK, 200]);
  });

  withNginx('settle under the limit of nginx, with none given', async ({ expect }) => {
    const { statuses, answers } = await callThrough(await startNginx(10));
    const secondHalf = answers.filter(({ at }) => at > (answers[0].at + answers.at(-1).at) / 2);
    expect(statuses).toEqual(ALL_OK);
    expect(secondHalf.filter(({ ok }) => !ok).length / secondHalf.length).toBeLessThan(0.1);
  });

  withNginx("find the cap of nginx's limit_conn", async ({ expect, onTestFinished }) => {
    const behind = await startSlowServer(200);
    onTestFinished(behind.stop);
    const { statuses, answers } = await callThrough(await startNginxCap(5, behind.url));
    expect(statuses).toEqual(ALL_OK);
    expect(answers.length).toBeLessThan(260);
  });

  test.skipIf(isMissing('haproxy'))("all pass HAProxy's stick table, which counts refusals too", async ({ expect }) => {
    const { statuses, answers } = await callThrough(await startHaproxy());
    expect(statuses).toEqual(ALL_OK);
    // It draws 17 to 65 refusals from run to run.
    expect(answers.length).toBeLessThan(300);
  });
});
