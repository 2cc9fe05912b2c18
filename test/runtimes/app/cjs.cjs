const paceline = require('paceline');
const http = require('paceline/http');

// These load without their optional peers.
require('paceline/redis');
require('paceline/postgres');
require('paceline/shared');
require('paceline/bullmq');

import('./job.js').then(async ({ makeJob }) => {
  console.log(JSON.stringify(await makeJob(paceline, http)(process.argv[2], 200)));
});
