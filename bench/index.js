// `npm run bench` runs every part, and `npm run bench -- shared size` those named.
import { cpus } from 'node:os';

const PARTS = [
  'overhead',
  'pace',
  'servers',
  'troubles',
  'http',
  'scoreboard',
  'slowdown',
  'listening',
  'batch',
  'shared',
  'crowd',
  'migration',
  'size',
];
const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS;
const unknown = chosen.find((part) => !PARTS.includes(part));
if (unknown) throw new Error(`There is no benchmark "${unknown}"; the parts are ${PARTS.join(', ')}`);

console.log(`Node ${process.version}, ${cpus().length} cores of ${cpus()[0].model}`);
for (const part of chosen) await import(`./${part}.js`);
// Calls that a simulated server always refuses may still wait, and would keep the process alive.
process.exit();
