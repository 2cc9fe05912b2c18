// Plays both HTTP clients against several hundred simulated servers, and compares it with the run in scoreboard.json.
// STORE=1 stores this run instead. SEED picks other generated servers, which need a stored run of their own (RUN=file),
// and BUILD another build's http.js.
import { readFileSync, writeFileSync } from 'node:fs';
import { bothClients } from '../test/support/both-clients.js';
import { playServer } from '../test/support/simulated-servers.js';
import { table } from './report.js';
import { kindsOf } from './scoreboard-cases.js';

const { STORE, SEED = 1, RUN = new URL('scoreboard.json', import.meta.url), BUILD = '../dist/http.js' } = process.env;
const clients = bothClients(await import(BUILD), false);

/** The ms, the refusals per 100 calls and the calls lost. */
async function play(client, [server, job]) {
  const { ms, refusals, lost } = await playServer((fetch) => client({ fetch }), server, job);
  return [ms, Math.round(refusals), lost];
}

const run = {};
for (const [kind, cases] of Object.entries(kindsOf(Number(SEED)))) {
  for (const [name, client] of clients) {
    const runs = [];
    for (const each of cases) runs.push(await play(client, each));
    run[`${kind}: ${name}`] = runs;
  }
}

if (STORE) writeFileSync(RUN, `${JSON.stringify(run)}\n`);
else {
  const stored = JSON.parse(readFileSync(RUN, 'utf8'));
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const columns = ['Runs', 'Mean time', 'Worst time', 'Refusals per 100', 'Stored', 'Lost', 'Stored'];
  const row = table('The learner, against the stored run', 'Kind of server', ...columns);
  const compare = (kind, now, before) => {
    // A run that has lost calls had less to do.
    const ratios = now.flatMap(([ms], index) => (before[index][2] > 0 ? [] : [ms / before[index][0]]));
    const refusals = [now, before].map((runs) => (sum(runs.map(([, count]) => count)) / runs.length).toFixed(1));
    const lost = [now, before].map((runs) => sum(runs.map(([, , count]) => count)));
    row(
      kind,
      now.length,
      (sum(ratios) / ratios.length).toFixed(2),
      Math.max(...ratios).toFixed(2),
      ...refusals,
      ...lost,
    );
  };
  for (const kind of Object.keys(run)) compare(kind, run[kind], stored[kind]);
  compare('All', Object.values(run).flat(), Object.values(stored).flat());
}
