// All that is known of particular servers. The code that reads responses names no vendor.

/** The headers of one quota, or of several whose values are listed by position. */
export interface Dialect {
  limit: string[];
  remaining: string[];
  /** What is spent, for servers that do not say what remains. */
  used?: string[];
  /** The first that is present wins. */
  reset?: string[];
  /** A header that names one of several quotas on the host. */
  scopes?: { header: string; partition?: RegExp }[];
  label?: string;
}

function prefixed(prefix: string): Dialect {
  return {
    // Zendesk puts the limit in the bare prefix.
    limit: [`${prefix}-limit`, prefix],
    remaining: [`${prefix}-remaining`],
    // Strava
    used: [`${prefix}-usage`],
    reset: [`${prefix}-reset-after`, `${prefix}-reset`],
    scopes: [
      // GitHub
      { header: `${prefix}-resource` },
      // Discord
      { header: `${prefix}-bucket`, partition: /\/(?:channels|guilds|webhooks)\/[^/]+/ },
    ],
    // GitLab
    label: `${prefix}-name`,
  };
}

/** Dialects with relative resets come first, since one quota may be sent in two dialects. */
export const DIALECTS: Dialect[] = [
  ...['ratelimit', 'x-ratelimit', 'x-rate-limit', 'x-readratelimit'].map(prefixed),
  // X's quotas for the day
  ...['x-user-limit-24hour', 'x-app-limit-24hour'].map(prefixed),
  // koa-ratelimit's README
  { limit: ['rate-limit-total'], remaining: ['rate-limit-remaining'], reset: ['rate-limit-reset'] },
  // Azure Resource Graph
  { limit: [], remaining: ['x-ms-user-quota-remaining'], reset: ['x-ms-user-quota-resets-after'] },
  { limit: ['x-hubspot-ratelimit-max'], remaining: ['x-hubspot-ratelimit-remaining'] },
  { limit: ['x-hubspot-ratelimit-daily'], remaining: ['x-hubspot-ratelimit-daily-remaining'] },
];

/**
 * Quotas with a family of headers each. OpenAI's and Anthropic's are buckets, whose reset means "full again" and is a
 * duration or a date. A reset in plain seconds, as from @nestjs/throttler, ends a window.
 */
export const FAMILIES = [
  { finds: /^x-ratelimit-(?:limit|remaining)-(.+)$/, header: 'x-ratelimit-<part>-<name>' },
  { finds: /^anthropic-ratelimit-(.+)-(?:limit|remaining)$/, header: 'anthropic-ratelimit-<name>-<part>' },
];

/** Headers of the form `used/limit`. */
export const FRACTIONS = ['x-shopify-shop-api-call-limit'];

/** A wait in ms, which wins over `Retry-After`: OpenAI, Azure and AWS. */
export const WAITS_IN_MS = ['retry-after-ms', 'x-ms-retry-after-ms', 'x-amz-retry-after'];

/** A wait as a duration like `47.9ms`, which wins over `Retry-After`: Traefik. */
export const WAITS_WITH_UNIT = ['x-retry-in'];

/** Headers that give a refusal's wait if no quota goes with them, such as Azure's and @nestjs/throttler's. */
export const OTHER_WAITS = /rate-?limit.*-(reset|retry)|-retry-after|^retry-after-/;

/** `true` or `false`: OpenAI, Anthropic and Stripe. */
export const RETRY_ADVICE = ['x-should-retry', 'stripe-should-retry'];

/** The answer is one that was stored for the request's `Idempotency-Key`: Stripe. */
export const REPLAYED = 'idempotent-replayed';

/** The request was turned away. 529 is Anthropic's overload. */
export const REFUSING_STATUSES = [429, 529];

/** A gateway could not get an answer from the server behind it. Cloudflare says that with 520 to 524. */
export const GATEWAY_STATUSES = [502, 503, 504, 520, 521, 522, 523, 524];

/** Request headers that say whose account it is: the standard one, and those of Anthropic, Azure, Google, GitLab, Shopify and others. */
export const CREDENTIAL_HEADERS = [
  'authorization',
  'x-api-key',
  'api-key',
  'apikey',
  'ocp-apim-subscription-key',
  'x-goog-api-key',
  'private-token',
  'x-shopify-access-token',
  'x-auth-token',
  'x-access-token',
  'x-api-token',
  'x-subscription-token',
  'x-rapidapi-key',
  'x-mbx-apikey',
  'xi-api-key',
];

/** The credential is not valid, or the account has no money. */
export const ACCOUNT_STATUSES = [401, 402];

/** Refusals only with a sign of a limit: GitHub and Google use 403, and Binance 418. */
export const DOUBTFUL_STATUSES = [403, 418];

/** Where a refusal's body gives its wait, and the ms in one of its units. */
export const BODY_WAITS: [RegExp, number][] = [
  // Matrix
  [/"retry_after_ms"\s*:\s*"?([\d.]+)/, 1],
  // Gemini's RetryInfo; Discord and Telegram
  [/"(?:retryDelay|retry_after|retryAfter)"\s*:\s*"?([\d.]+)s?["\s,}]/, 1000],
  // OpenAI's and Azure's messages
  [/(?:try again|retry) (?:in|after) ([\d.]+) ?(?:ms|milliseconds?)\b/i, 1],
  [/(?:try again|retry) (?:in|after) ([\d.]+) ?(?:s|seconds?)\b/i, 1000],
];

/** Where a refusal's body gives its wait as a time or a duration. */
export const BODY_RESETS = [
  // OpenRouter, in `error.metadata.headers`
  /"X-RateLimit-Reset\\?"\s*:\s*\\?"?(\d{10,13})\b/i,
  // Gmail
  /retry after (\d{4}-[\d-]+T[\d:.]+(?:Z|[+-][\d:]+))/i,
  // OpenAI's and Groq's waits of a minute or more
  /try again in (\d+[hm](?:\d[\d.]*[ms]){0,2})(?!\w)/i,
];

/** All that the AWS SDK counts as throttling. */
const AWS_CODE =
  '(?:Throttling|(?:EC2|Request)?Throttled|(?:Bandwidth|Request)LimitExceeded|(?:ProvisionedThroughputExceeded|TooManyRequests|LimitExceeded|TransactionInProgress)(?=Exception)|PriorRequestNotComplete|SlowDown)(?:Exception)?';

/** Headers with an error's code, which say at any status that the request was turned away. */
export const HEADER_REFUSALS = [{ header: 'x-amzn-errortype', finds: new RegExp(`^(?:[\\w.]+#)?${AWS_CODE}(?::|$)`) }];

/**
 * Bodies that say that the request was turned away, with the vendor's advice on the wait if none is given. Without
 * `statuses`, one counts for any error.
 */
export const BODY_REFUSALS: { finds: RegExp; statuses?: number[]; wait?: number }[] = [
  // GitHub
  { finds: /secondary rate limit|abuse detection/i, statuses: [403, 429], wait: 60_000 },
  // Google
  { finds: /"(?:userRateLimitExceeded|rateLimitExceeded|RATE_LIMIT_EXCEEDED)"/, statuses: [403] },
  // AWS, only where a code stands: in XML, in JSON, or as the name of its SDK's error. Any other page may quote one.
  { finds: new RegExp(`(?:<Code>|"(?:__type|[cC]ode)"\\s*:\\s*"(?:[\\w.]+#)?|^")${AWS_CODE}["<]`) },
  // Salesforce's cap on calls at once
  { finds: /Concurrent\w*Requests?\b[^"]{0,100}Limit exceeded/i, statuses: [403] },
  // Meta's Graph API: the limits of an app, a user, a page, a single API, and its business use cases
  {
    finds: /^(?=[\s\S]*"(?:OAuthException|fbtrace_id)")[\s\S]*"code"\s*:\s*(?:4|17|32|613|800(?:0\d|1[0-4]))\s*[,}]/,
    statuses: [400, 403],
  },
  // MediaWiki, while its replicas lag or over a limit
  { finds: /^\s*\{\s*"errors?"\s*:\s*\[?\s*\{\s*"code"\s*:\s*"(?:maxlag|ratelimited)"/, statuses: [200] },
  // Anthropic, as an event of a stream that has begun with a 200
  { finds: /^\{"type":"error","error":\{[^}]{0,200}"type":"(?:overloaded|rate_limit)_error"/, statuses: [200] },
];

/** Bodies that tell of an account that is spent, for good or for the day. No short wait clears that. */
export const SPENT_ACCOUNT = [
  // Out of money: OpenAI and Anthropic
  /"(?:insufficient_quota|\w{0,30}spend_limit_reached)"/,
  /credit balance is too low|reached your specified (?:workspace )?API usage limits/i,
  // The day's quota: Gemini, and Google's other APIs
  /"(?:quotaId|quota_limit)\\*"\s*:\s*\\*"[\w-]{0,100}PerDay|"dailyLimitExceeded"|limit '[\w ]{0,100}per day/,
  // The day's quota: YouTube, Bedrock, OpenRouter and Salesforce
  /"reason"\s*:\s*"quotaExceeded"/,
  /Too many (?:tokens|requests) per day/i,
  /Rate limit exceeded: [\w-]{0,50}per-day/i,
  /TotalRequests Limit exceeded/,
];

/** A request that is larger than the whole limit: OpenAI and Groq. */
export const TOO_LARGE = /Request too large for /i;

/** The `type` or `extensions.code` of a GraphQL refusal: GitHub, Shopify and Linear. */
export const GRAPHQL_REFUSALS = ['RATE_LIMITED', 'RATE_LIMIT', 'THROTTLED', 'RATELIMITED'];

/** The message of a GraphQL refusal, with the vendor's advice on the wait: GitHub. */
export const GRAPHQL_MESSAGES = [{ finds: /secondary rate limit/i, wait: 60_000 }];

/** The statuses that it comes with. Linear uses 400. */
export const GRAPHQL_STATUSES = [200, 400];

/**
 * Requests that a program sends beside its calls, as `METHOD URL content-type`. An API might have such a path of its
 * own, so they count for nothing only `elsewhere` than at the API, unless the path is one vendor's very own.
 */
export const SIDE_REQUESTS: { finds: RegExp; where: 'anywhere' | 'elsewhere' }[] = [
  // PayPal's token
  { finds: /^POST https:\/\/api(?:-m)?\.(?:sandbox\.)?paypal\.com\/v1\/oauth2\/token /, where: 'anywhere' },
  // OAuth, and Google's tokens
  { finds: /^POST \S*\/(?:access_)?token\/? application\/x-www-form-urlencoded/, where: 'elsewhere' },
  { finds: /^POST \w+:\/\/[^/]+(?:\/\S*oauth\S*\/(?:access_)?token|\/token)\/? /i, where: 'elsewhere' },
  // A GitHub App's token, and those of AWS's and Google's instance metadata
  { finds: /^POST \S*\/app\/installations\/\d+\/access_tokens /, where: 'anywhere' },
  { finds: /^PUT \S*\/latest\/api\/token |^GET \S*\/computeMetadata\/v1\//, where: 'anywhere' },
  // Sentry
  { finds: /^POST \S*\/api\/\d+\/(?:envelope|store)\/ /, where: 'elsewhere' },
  // OTLP
  { finds: /^POST \S*\/v1\/(?:traces|metrics|logs) /, where: 'elsewhere' },
  // LangSmith
  {
    finds: /^POST \S*\/runs\/(?:batch|multipart) |^\w+ https:\/\/[\w.]*api\.smith\.langchain\.com\//,
    where: 'elsewhere',
  },
];
