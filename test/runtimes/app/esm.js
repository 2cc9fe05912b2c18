import * as paceline from 'paceline';
import * as http from 'paceline/http';
import { makeJob } from './job.js';

console.log(JSON.stringify(await makeJob(paceline, http)(process.argv[2], 200)));
