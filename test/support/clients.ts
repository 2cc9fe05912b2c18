import { request as nodeRequest } from 'node:http';
import { createOpenAI } from '@ai-sdk/openai';
import Anthropic from '@anthropic-ai/sdk';
import { DynamoDBClient, ListTablesCommand } from '@aws-sdk/client-dynamodb';
import { Octokit } from '@octokit/core';
import { createClient as createSupabase } from '@supabase/supabase-js';
import { generateText } from 'ai';
import axios from 'axios';
import { request as gaxios } from 'gaxios';
import got from 'got';
import ky from 'ky';
import nodeFetch from 'node-fetch';
import OpenAI from 'openai';
import Stripe from 'stripe';
import { request as undiciRequest, WebSocket } from 'undici';

export const openai = (url) => new OpenAI({ apiKey: 'test', baseURL: url, maxRetries: 0 });
export const messages = [{ role: 'user', content: 'hi' }];

/** Each sends one request, with its own retries off. Those that `showMethod` take one, and so does `fetch`. */
export const clients = [
  { name: 'fetch', send: (url, method) => fetch(url, { method }) },
  { name: 'axios', showsMethod: true, send: (url, method) => axios({ url, method, proxy: false }) },
  { name: 'got', showsMethod: true, send: (url, method) => got(url, { method, retry: { limit: 0 } }) },
  { name: 'ky', showsMethod: true, send: (url, method) => ky(url, { method, retry: 0 }) },
  { name: 'gaxios', showsMethod: true, send: (url, method) => gaxios({ url, method, noProxy: [/./] }) },
  { name: 'Octokit', showsMethod: true, send: (baseUrl, method) => new Octokit({ baseUrl }).request(`${method} /`) },
  { name: 'OpenAI', send: (url) => openai(url).chat.completions.create({ model: 'm', messages }) },
  {
    name: 'Anthropic',
    send: (baseURL) =>
      new Anthropic({ apiKey: 'test', baseURL, maxRetries: 0 }).messages.create({
        model: 'm',
        max_tokens: 1,
        messages,
      }),
  },
  {
    name: 'Stripe',
    retriesBreaksItself: true,
    send: (url) =>
      new Stripe('test', {
        host: '127.0.0.1',
        port: new URL(url).port,
        protocol: 'http',
        maxNetworkRetries: 0,
      }).customers.create(),
  },
  {
    name: 'the AWS SDK',
    send: (endpoint) =>
      new DynamoDBClient({
        endpoint,
        region: 'none',
        credentials: { accessKeyId: 'a', secretAccessKey: 'b' },
        maxAttempts: 1,
        defaultsMode: 'standard',
      }).send(new ListTablesCommand({})),
  },
  {
    name: 'the AI SDK',
    send: (baseURL) =>
      generateText({ model: createOpenAI({ apiKey: 'test', baseURL }).chat('m'), prompt: 'hi', maxRetries: 0 }),
  },
];

const sendByNode = (url, method, body = undefined) =>
  new Promise((resolve, reject) => {
    const request = nodeRequest(url, { method }, resolve).on('error', reject);
    if (body) return body.pipe(request);
    if (method === 'POST') request.write('{}');
    request.end();
  });

/** More clients, and two that stand for SDKs which tell almost nothing. */
export const otherClients = [
  { name: 'node:http', send: sendByNode },
  { name: 'undici', send: (url, method) => undiciRequest(url, { method }) },
  { name: 'node-fetch', send: (url, method) => nodeFetch(url, { method }) },
  {
    name: 'Supabase',
    // Its query sends nothing until it is awaited.
    send: (url) =>
      createSupabase(url, 'test', { realtime: { transport: WebSocket } })
        .from('items')
        .insert({ id: 1 }),
  },
  {
    name: 'a client with bare errors',
    async send(url, method) {
      if ((await sendByNode(url, method)).resume().statusCode >= 300) throw new Error('It went wrong');
    },
  },
  {
    name: 'a client that returns its errors',
    async send(url, method) {
      const response = await fetch(url, { method });
      const body = await response.json();
      return response.ok ? { data: body, error: null } : { data: null, error: body };
    },
  },
];

/** For those that can send a stream as a body. */
export const uploads = {
  fetch: (url, body) => fetch(url, { method: 'PUT', body, duplex: 'half' }),
  axios: (url, body) => axios.put(url, body, { proxy: false }),
  got: (url, body) => got.put(url, { body, retry: { limit: 0 } }),
  ky: (url, body) => ky.put(url, { body, retry: 0 }),
  gaxios: (url, data) => gaxios({ url, method: 'PUT', data, noProxy: [/./] }),
  Octokit: (baseUrl, data) => new Octokit({ baseUrl }).request('PUT /', { data }),
  'node:http': (url, body) => sendByNode(url, 'PUT', body),
  undici: (url, body) => undiciRequest(url, { method: 'PUT', body }),
  'node-fetch': (url, body) => nodeFetch(url, { method: 'PUT', body }),
};

const dynamo = { region: 'none', credentials: { accessKeyId: 'a', secretAccessKey: 'b' }, defaultsMode: 'standard' };

/** Each has its default retries, and so sends a refused request so many times. */
export const retryingClients = [
  { name: 'got', tries: 3, send: (url) => got(url) },
  { name: 'ky', tries: 3, send: (url) => ky(url) },
  { name: 'gaxios', tries: 4, send: (url) => gaxios({ url, retry: true, noProxy: [/./] }) },
  {
    name: 'OpenAI',
    tries: 3,
    send: (baseURL) => new OpenAI({ apiKey: 'test', baseURL }).chat.completions.create({ model: 'm', messages }),
  },
  {
    name: 'Anthropic',
    tries: 3,
    send: (baseURL) =>
      new Anthropic({ apiKey: 'test', baseURL }).messages.create({ model: 'm', max_tokens: 1, messages }),
  },
  {
    name: 'Stripe',
    tries: 3,
    refusal: [429, { 'stripe-should-retry': 'true' }, { error: { message: 'no' } }],
    send: (url) =>
      new Stripe('test', { host: '127.0.0.1', port: new URL(url).port, protocol: 'http' }).customers.create(),
  },
  {
    name: 'the AWS SDK',
    tries: 4,
    refusal: [400, {}, { __type: 'dynamodb#ThrottlingException' }],
    send: (endpoint) => new DynamoDBClient({ ...dynamo, endpoint }).send(new ListTablesCommand({})),
  },
  {
    name: 'the AI SDK',
    tries: 3,
    send: (baseURL) => generateText({ model: createOpenAI({ apiKey: 'test', baseURL }).chat('m'), prompt: 'hi' }),
  },
];
