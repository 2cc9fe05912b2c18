// Shows a pool: one batch over three deployments, of which one is told to wait a minute, one loses its credential, and one
// goes down and comes back. The same batch is also dealt out in turn, which takes over a minute.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { pool, slidingWindow } from 'paceline';
import { createHttpQueue } from 'paceline/http';

/** What each deployment allows in a second. */
const LIMITS = {
  east: { calls: 20, tokens: 6000 },
  west: { calls: 15, tokens: 9000 },
  south: { calls: 10, tokens: 2500 },
};
const NAMES = Object.keys(LIMITS);
const prompts = Array.from({ length: 150 }, (_, n) => `Summarise chapter ${n + 1}. `.repeat(5 + (n % 10)));
const tokensOf = (/** @type {string} */ prompt) => prompt.length + 100;

/**
 * Stand-ins for the deployments. West answers 502 for the first two seconds. Once half of the batch is done, east closes
 * for a minute and south answers 401.
 */
async function startDeployments() {
  const counts = { answered: 0, overLimit: 0 };
  const mendedAt = performance.now() + 2000;
  let halfwayAt = Infinity;
  const start = async (name) => {
    let recent = [];
    const app = express().post('/', express.text(), async ({ body }, response) => {
      const at = performance.now();
      const closedFor = at < halfwayAt ? 0 : Math.ceil((halfwayAt + 60_000 - at) / 1000);
      if (name === 'east' && closedFor > 0) return response.set('retry-after', `${closedFor}`).sendStatus(429);
      if (name === 'west' && at < mendedAt) return response.sendStatus(502);
      if (name === 'south' && at >= halfwayAt) return response.sendStatus(401);
      recent = [...recent.filter((call) => call.at > at - 1000), { at, tokens: tokensOf(body) }];
      const tokens = recent.reduce((sum, call) => sum + call.tokens, 0);
      if (recent.length > LIMITS[name].calls || tokens > LIMITS[name].tokens) {
        counts.overLimit++;
        return response.sendStatus(429);
      }
      if (++counts.answered === prompts.length / 2) halfwayAt = at;
      await sleep(40);
      response.send(name);
    });
    const server = app.listen(0, '127.0.0.1').unref();
    await once(server, 'listening');
    return [name, `http://127.0.0.1:${/** @type {import('node:net').AddressInfo} */ (server.address()).port}`];
  };
  return { counts, urls: Object.fromEntries(await Promise.all(NAMES.map(start))) };
}

/** A call moves on from a key that fails or whose credential is revoked, and later calls pass that key over. */
function withPool(queue, send) {
  return pool(queue, NAMES, ({ key }, /** @type {string} */ prompt) => send(key, prompt), {
    cost: (prompt) => ({ tokens: tokensOf(prompt) }),
  });
}

/** Each call gets the next key at its push. It too moves on from a revoked credential. */
function inTurn(queue, send) {
  let [names, turn] = [NAMES, 0];
  return async function ask(prompt) {
    const key = names[turn++ % names.length];
    const response = await queue.push(() => send(key, prompt), { key, cost: { tokens: tokensOf(prompt) } });
    if (response.status !== 401) return response;
    await response.body.cancel();
    names = names.filter((name) => name !== key);
    return ask(prompt);
  };
}

async function runBatch(title, spread) {
  const { counts, urls } = await startDeployments();
  const queue = createHttpQueue({
    // Asking a model twice does no harm.
    idempotent: true,
    // A deployment may be down before it has ever answered.
    outage: { wait: '1m' },
    perKey: (name) => [
      slidingWindow({ limit: LIMITS[name].calls, interval: '1s' }),
      slidingWindow({ limit: LIMITS[name].tokens, interval: '1s', unit: 'tokens' }),
    ],
  });
  queue.on('down', ({ key }) => console.log(`${title}: ${key} is down`));
  queue.on('up', ({ key }) => console.log(`${title}: ${key} is up`));
  const ask = spread(queue, (name, prompt) => fetch(urls[name], { method: 'POST', body: prompt }));
  const began = performance.now();
  const answers = await Promise.all(prompts.map(async (prompt) => (await ask(prompt)).text()));
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  const shares = NAMES.map((name) => `${name} ${answers.filter((answer) => answer === name).length}`).join(', ');
  const answered = answers.filter((answer) => NAMES.includes(answer)).length;
  console.log(`${title}: ${answered} answers, ${counts.overLimit} over a limit, ${seconds} s (${shares})`);
}

console.log(`${prompts.length} prompts over ${NAMES.join(', ')}`);
await Promise.all([runBatch('Pool', withPool), runBatch('Round-robin', inTurn)]);
