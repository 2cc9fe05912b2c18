import * as paceline from 'paceline';
import * as http from 'paceline/http';
import { makeJob } from './job.js';

const outcome = await makeJob(paceline, http, location.hash.slice(1))('/calls', 200).catch(String);
await fetch('/outcome', { method: 'POST', body: JSON.stringify(outcome) });
