// One contender on one workload, in a process of its own. Prints the median of several passes, once the code is warm.
import { contenders } from './contenders.js';
import { median } from './report.js';
import { workloads } from './workloads.js';

const [contender, name, count, passes = 7] = process.argv.slice(2);
const workload = workloads[name];
const push = await contenders[contender](workload);
workload.prepare?.(push);
const costs = [];
for (let pass = 0; pass < 2 + Number(passes); pass++) costs.push(await workload.run(push, Number(count)));
console.log(median(costs.slice(2)));
process.exit();
