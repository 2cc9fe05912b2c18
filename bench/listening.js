// What it costs to listen to requests: for a call, and for the promises of the rest of the process meanwhile.
import { createHttpQueue } from '../dist/http.js';
import { startSlowServer } from '../test/support/http-servers.js';
import { median, table } from './report.js';

const { url, stop } = await startSlowServer(0);

async function microseconds(count, callers, work) {
  const began = process.cpuUsage();
  const caller = async () => {
    for (let done = 0; done < count / callers; done++) await work();
  };
  await Promise.all(Array.from({ length: callers }, caller));
  const { user, system } = process.cpuUsage(began);
  return (user + system) / count;
}

const jobs = {
  'A call that sends nothing': (queue) => microseconds(10_000, 10, () => queue.push(() => 1)),
  'A `fetch` on loopback, with the server': (queue) =>
    microseconds(
      1000,
      10,
      queue.wrap(async () => (await fetch(url)).text()),
    ),
  async 'An `await` elsewhere, while a call runs'(queue) {
    const ends = [];
    const running = queue.push(() => new Promise((resolve) => ends.push(resolve)));
    const each = await microseconds(500_000, 1, async () => {});
    ends[0]();
    await running;
    return each;
  },
  async 'An `await` elsewhere, afterwards'(queue) {
    await queue.push(() => 1);
    return microseconds(500_000, 1, async () => {});
  },
};

const row = table(`Listening on Node ${process.versions.node}, in CPU time`, 'Work', 'Without', 'With', 'Ratio');
for (const [name, job] of Object.entries(jobs)) {
  const runs = [[], []];
  for (let turn = 0; turn < 18; turn++)
    runs[turn % 2].push(await job(createHttpQueue({ watchRequests: turn % 2 === 1 })));
  // The first two of each warm up.
  const [without, listening] = runs.map((times) => median(times.slice(2)));
  row(name, ...[without, listening].map((time) => `${time.toPrecision(3)} µs`), (listening / without).toFixed(2));
}
stop();
