// One contender on one workload, in a process of its own: a small warm-up run on the same queue, then the measured one.
import { contenders } from './contenders.js';
import { workloads } from './workloads.js';

const [contender, name, count] = process.argv.slice(2);
const workload = workloads[name];
const push = await contenders[contender](workload);
await workload.run(push, 5000);
console.log(await workload.run(push, Number(count)));
process.exit();
