// The servers and jobs of the scoreboard, by kind. Each case is `[server, job]`, as for `playServer`.
import { randomServer } from '../test/support/random-servers.js';

const WAYS = ['fixed', 'aligned', 'log', 'weighted', 'bucket'];
const DIALECTS = ['epoch', 'delta', 'remaining', 'ietf', 'openai'];
const UNREPORTED = ['nothing', 'retry-after'];
const rate = (limit, interval, more = {}) => ({ limit, interval, ...more });
const RATES = [rate(20, 1000), rate(50, 10_000), rate(60, 60_000)];

/** Every mix of one item from each list, merged into a server. */
const mixes = (...lists) => lists.reduce((all, list) => all.flatMap((a) => list.map((b) => ({ ...a, ...b }))), [{}]);
const each = (name, values) => values.map((value) => ({ [name]: value }));
const counts = (...ways) => each('counts', ways);
const says = (...dialects) => each('says', dialects);
const noRate = (...lists) => mixes(counts('none'), says(...UNREPORTED), ...lists);
const cases = (servers, ...jobs) =>
  servers.flatMap((server) => (jobs.length > 0 ? jobs : [{}]).map((job) => [server, { calls: 400, ...job }]));
const seeds = (...numbers) => each('seed', numbers);

function generated(first, count, jobFor) {
  return Array.from({ length: count }, (_, index) => {
    const { server, job } = randomServer(first + index);
    // A few callers give up on a window of ten minutes.
    if (jobFor(index).callers && server.also?.interval > 120_000) delete server.also;
    return [server, { ...job, calls: 300, seed: first + index, ...jobFor(index) }];
  });
}

/** `first` is the seed of the first generated server. */
export const kindsOf = (first) => ({
  'A silent rate': cases(mixes(counts(...WAYS), RATES, says('nothing'))),
  'A silent rate, long jobs': cases(mixes(counts('fixed', 'bucket'), [RATES[1]], says('nothing')), { calls: 2500 }),
  'A rate with `Retry-After`': cases(mixes(counts(...WAYS), RATES, says('retry-after'))),
  'Waits in ms': cases(
    mixes(counts('bucket'), [rate(5, 1000, { burst: 2 }), rate(40, 1000, { burst: 4 })], says('retry-after-ms')),
    ...seeds(1, 2, 3),
  ),
  'A small bucket': cases(mixes(counts('bucket'), RATES, each('burst', [1, 4]), says(...UNREPORTED))),
  "nginx's 503": cases(
    mixes(counts('bucket'), [RATES[0], rate(2, 1000)], each('burst', [1, 11]), [{ says: 'nothing', status: 503 }]),
  ),
  'Refusals count too': cases(
    mixes(counts('log', 'weighted', 'elastic'), [RATES[0], rate(10, 60_000)], [{ strict: true }], says(...UNREPORTED)),
    { calls: 200 },
  ),
  'A ban': cases(mixes(counts('fixed', 'bucket'), [RATES[0], RATES[1]], [{ ban: 30_000 }], says(...UNREPORTED)), {
    calls: 800,
  }),
  'Two limits': cases(
    mixes(
      counts('fixed', 'bucket'),
      [rate(10, 1000, { also: rate(100, 60_000, { counts: 'fixed' }) })],
      says(...UNREPORTED),
    ),
    { calls: 600 },
  ),
  'A limit that changes': cases(
    mixes(
      counts('fixed'),
      [RATES[1]],
      each(
        'later',
        [10, 200].map((limit) => ({ at: 40_000, limit })),
      ),
      says(...UNREPORTED),
    ),
    { calls: 900 },
  ),
  'A cap': cases(noRate(each('atOnce', [1, 3, 10])), { work: 60 }, { work: [200, 2000] }),
  Chance: cases(noRate(each('chance', [0.02, 0.1, 0.3])), { work: 300 }, { every: 100, work: 500 }),
  'Locked items': cases(noRate(each('locked', [20, 100]), [{}, { atOnce: 8 }]), { work: [50, 500] }, { every: 100 }),
  'A rate that clients share': cases(mixes(counts('fixed', 'bucket'), RATES.slice(1), says(...UNREPORTED)), {
    clients: 4,
  }),
  'A cap that clients share': cases(
    noRate(each('atOnce', [1, 2])),
    ...[2, 4, 8].map((clients) => ({ clients, calls: 800, work: [200, 2000] })),
  ),
  'A reported quota': cases(mixes(counts(...WAYS), RATES.slice(0, 2), says(...DIALECTS)), { calls: 250 }),
  'A reported quota, slow calls': cases(mixes(counts('fixed', 'log', 'bucket'), [RATES[0]], says(...DIALECTS)), {
    calls: 300,
    work: [1000, 9000],
  }),
  'A reported small bucket': cases(mixes(counts('bucket'), [rate(50, 1000, { burst: 4 })], says(...DIALECTS))),
  'A reported quota that counts refusals': cases(
    mixes(counts('log'), [rate(3, 60_000, { strict: true })], says(...DIALECTS)),
    { calls: 100 },
    { calls: 100, clients: 2 },
  ),
  'A reported quota that clients share': cases(mixes(counts('fixed', 'bucket'), [RATES[1]], says(...DIALECTS)), {
    clients: 4,
  }),
  'Generated, backlogs': generated(first, 180, () => ({})),
  'Generated, a few callers': generated(first + 1000, 50, (index) => ({ callers: [1, 2, 3, 4, 10][index % 5] })),
  'Generated, several clients': generated(first + 2000, 40, (index) => ({ clients: [2, 4][index % 2] })),
});
