// Shows a gateway in one queue: three tenants with plans, in front of three deployments. Two of them send all that they
// can, one with long prompts and one with short ones, and the third asks now and then.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { pool, slidingWindow } from 'paceline';
import { createHttpQueue } from 'paceline/http';

const SECONDS = 6;
/** The tokens that each deployment allows in a second. */
const DEPLOYMENTS = { east: 20_000, west: 12_000, south: 8000 };
const PLANS = {
  enterprise: { weight: 3, perSecond: 40_000 },
  team: { weight: 1, perSecond: 20_000 },
  free: { weight: 1, perSecond: 2000 },
};
/** The most that an answer can take. It is charged at first, and corrected afterwards. */
const LONGEST_ANSWER = 200;

const recent = { east: [], west: [], south: [] };
let refusals = 0;
const app = express().post('/:name', express.text(), async ({ params: { name }, body }, response) => {
  const [at, tokens] = [performance.now(), body.length + Math.ceil(Math.random() * LONGEST_ANSWER)];
  recent[name] = [...recent[name].filter((call) => call.at > at - 1000), { at, tokens }];
  if (recent[name].reduce((sum, call) => sum + call.tokens, 0) > DEPLOYMENTS[name]) {
    refusals++;
    return response.sendStatus(429);
  }
  await sleep(30);
  response.set('x-tokens-used', `${tokens}`).send('An answer');
});
const server = app.listen(0, '127.0.0.1').unref();
await once(server, 'listening');
const url = `http://127.0.0.1:${/** @type {import('node:net').AddressInfo} */ (server.address()).port}`;

const tokensPerSecond = (/** @type {number} */ limit) => [slidingWindow({ limit, interval: '1s', unit: 'tokens' })];

const queue = createHttpQueue({
  // Asking a model twice does no harm.
  idempotent: true,
  perKey: (deployment) => tokensPerSecond(DEPLOYMENTS[deployment]),
  async perTenant(tenant) {
    // As long as a database would take.
    await sleep(20);
    const { weight, perSecond } = PLANS[tenant];
    return { weight, limits: tokensPerSecond(perSecond), maxQueued: 1000 };
  },
  fairBy: 'tokens',
});

const ask = pool(
  queue,
  Object.keys(DEPLOYMENTS),
  async ({ key, setCost }, /** @type {string} */ _tenant, /** @type {string} */ prompt) => {
    const response = await fetch(`${url}/${key}`, { method: 'POST', body: prompt });
    if (response.ok) setCost({ tokens: Number(response.headers.get('x-tokens-used')) });
    return response;
  },
  {
    tenant: (tenant) => tenant,
    cost: (_tenant, prompt) => ({ tokens: prompt.length + LONGEST_ANSWER }),
    weights: DEPLOYMENTS,
  },
);

const waits = { enterprise: [], team: [], free: [] };
queue.on('start', ({ tenant, waited }) => waits[/** @type {string} */ (tenant)].push(waited));
const endsAt = performance.now() + 1000 * SECONDS;

/** So many callers each ask, pause and ask again. Gives the tokens that they have got in time. */
async function play(tenant, callers, length, pause) {
  let tokens = 0;
  async function caller() {
    while (performance.now() < endsAt) {
      const response = await ask(tenant, 'x'.repeat(length));
      await response.text();
      if (performance.now() < endsAt) tokens += Number(response.headers.get('x-tokens-used'));
      await sleep(pause);
    }
  }
  await Promise.all(Array.from({ length: callers }, caller));
  return { tenant, tokens };
}

const runs = await Promise.all([play('enterprise', 60, 1500, 0), play('team', 100, 200, 0), play('free', 1, 300, 500)]);
const total = runs.reduce((sum, { tokens }) => sum + tokens, 0);
const row = (/** @type {unknown[]} */ ...cells) =>
  console.log(
    cells
      .map((cell) => `${cell}`.padEnd(12))
      .join('')
      .trimEnd(),
  );
row('Tenant', 'Weight', 'Tokens', 'Share', 'Mean wait');
for (const { tenant, tokens } of runs) {
  const wait = waits[tenant].reduce((sum, ms) => sum + ms, 0) / waits[tenant].length;
  row(tenant, PLANS[tenant].weight, tokens, `${Math.round((100 * tokens) / total)}%`, `${Math.round(wait)} ms`);
}
console.log(`${total} tokens in ${SECONDS} s, ${refusals} refusals`);
