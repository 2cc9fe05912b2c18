import { headers } from 'next/headers';
import * as paceline from 'paceline';
import * as http from 'paceline/http';
import { makeJob } from './job.js';

const serial = paceline.createLimiter({ concurrency: 1 });

/** Runs the main job, or else a task that waits behind other requests' and reads a header of its own request. */
export async function answer(request) {
  const { searchParams } = new URL(request.url);
  const by = searchParams.get('by');
  if (by) return Response.json(await makeJob(paceline, http, by)(searchParams.get('url'), 200));
  async function readCaller() {
    await new Promise((resolve) => setTimeout(resolve, 100));
    return (await headers()).get('x-caller');
  }
  return new Response(await serial(readCaller));
}
