import { randomUUID } from "node:crypto";
import { Redis } from "ioredis";
import { type ServiceRef, servicePrefix } from "../../protocol/subjects.js";
import { withDeadline } from "../../support/async.js";
import { InputError } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";

/** An entry that nobody renews, because its gateway died, waits this long to be adopted. */
export const entryTtlMs = 60_000;
const callTimeoutMs = 2000;

export interface RedisAccess {
  url: string;
  /** PEM certificates to trust. */
  ca?: string;
}

export interface JournalWrite {
  key: string;
  /** `create` replaces whatever is there. The others act only on an entry that this gateway still owns. */
  action: "create" | "append" | "delete";
  /** Names and values, in turn. */
  fields: string[];
}

export type WriteOutcome = "done" | "missing" | "taken";

/** KEYS: the entries. ARGV: their life, the writer, then for each its action, count of strings, and those strings. */
const writeScript = `
local outcomes, owner, next = {}, ARGV[2], 3
for index, key in ipairs(KEYS) do
  local action, last = ARGV[next], next + 1 + ARGV[next + 1]
  local holder = action == 'create' and owner or redis.call('HGET', key, 'owner')
  if holder == owner then
    if action ~= 'append' then redis.call('DEL', key) end
    if action == 'create' then redis.call('HSET', key, 'owner', owner) end
    for field = next + 2, last, 2 do redis.call('HSET', key, ARGV[field], ARGV[field + 1]) end
    redis.call('PEXPIRE', key, ARGV[1])
  end
  outcomes[index] = holder == owner and 'done' or holder and 'taken' or 'missing'
  next = last + 1
end
return outcomes`;

/** KEYS: the entry. ARGV: its life, the new owner, and the fingerprint that it must have to change hands. */
const adoptScript = `
if redis.call('HGET', KEYS[1], 'fingerprint') == ARGV[3] then
  redis.call('HSET', KEYS[1], 'owner', ARGV[2])
  redis.call('PEXPIRE', KEYS[1], ARGV[1])
end
return redis.call('HGETALL', KEYS[1])`;

/** Journal entries as Redis hashes. Each has one owner, so two gateways never mix their tokens in it. */
export class RedisStore {
  private readonly redis: Redis;
  private readonly prefix: string;
  private readonly owner = randomUUID();

  constructor(access: RedisAccess, service: ServiceRef, log: Logger) {
    if (!URL.canParse(access.url) || !/^rediss?:\/\//.test(access.url)) {
      throw new InputError("the Redis URL must look like redis://HOST:PORT or rediss://HOST:PORT");
    }
    // The version covers the whole format, so gateways that write different ones never read each other's.
    this.prefix = `${servicePrefix(service)}:journal:v1:`;
    this.redis = new Redis(access.url, {
      ...(access.ca && access.url.startsWith("rediss:") && { tls: { ca: access.ca } }),
      // Serving never waits for Redis to come back; the journal itself writes again what failed.
      enableOfflineQueue: false,
      enableReadyCheck: false,
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      commandTimeout: callTimeoutMs,
      socketTimeout: 5 * callTimeoutMs,
      retryStrategy: (attempts) => Math.min(100 * attempts, 1000),
    });
    let warned = false;
    this.redis.on("ready", () => {
      warned = false;
      log.info("the journal is in Redis");
    });
    this.redis.on("error", (error: Error) => {
      if (!warned) log.warn({ cause: error.message }, "Redis is unreachable; serving goes on without it");
      warned = true;
    });
  }

  /** Gives the first connection a moment, so that a restarted gateway finds what its predecessor left. */
  async connecting(): Promise<void> {
    const settled = new Promise((resolve) => this.redis.once("ready", resolve).once("error", resolve));
    await withDeadline(settled, callTimeoutMs, "Redis").catch(() => undefined);
  }

  get connected(): boolean {
    return this.redis.status === "ready";
  }

  async write(writes: JournalWrite[]): Promise<WriteOutcome[]> {
    const keys = writes.map(({ key }) => this.prefix + key);
    const values = writes.flatMap(({ action, fields }) => [action, fields.length, ...fields]);
    const parameters = [writeScript, keys.length, ...keys, entryTtlMs, this.owner, ...values];
    return (await this.redis.call("EVAL", parameters)) as WriteOutcome[];
  }

  /** Returns the entry's fields, if there is one. The entry becomes this gateway's if its fingerprint is the same. */
  async adopt(key: string, fingerprint: string): Promise<Map<string, string>> {
    const parameters = [adoptScript, 1, this.prefix + key, entryTtlMs, this.owner, fingerprint];
    const flat = (await this.redis.call("EVAL", parameters)) as string[];
    return new Map(flat.flatMap((name, index) => (index % 2 === 0 ? [[name, flat[index + 1] ?? ""]] : [])));
  }

  close(): void {
    this.redis.disconnect();
  }
}
