import { createHash } from "node:crypto";
import { Redis } from "ioredis";
import { type ServiceRef, servicePrefix } from "../protocol/subjects.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";
import { deriveSecret } from "./nats-accounts.js";

/** No command that lists keys is here: Redis checks a key pattern only against keys that a command names. */
const commands = `+@hash +@string +@list +@set +@sortedset +@stream +@transaction -@dangerous
  +del +unlink +exists +expire +pexpire +pttl +eval +evalsha +ping +select +info +client|setinfo`.split(/\s+/);

/** Keeps a Redis user for each service, who can touch only the keys under the service's prefix. */
export class RedisUsers {
  private readonly redis: Redis;
  /** For each user name, whether the server is known to have that user. */
  private readonly users = new Map<string, boolean>();

  constructor(
    private readonly access: { url: string; ca?: string },
    private readonly seed: string,
    private readonly log: Logger,
  ) {
    this.redis = new Redis(access.url, {
      ...(access.ca && access.url.startsWith("rediss:") && { tls: { ca: access.ca } }),
      enableOfflineQueue: false,
      maxRetriesPerRequest: 0,
      commandTimeout: 5000,
      keepAlive: 10_000,
      retryStrategy: (attempts) => Math.min(200 * attempts, 2000),
    });
    const causes = new Set<string>();
    this.redis.on("error", ({ message }: Error) => {
      if (!causes.has(message)) log.warn({ cause: message }, "cannot reach Redis");
      causes.add(message);
    });
    // A server that has restarted knows none of the users.
    this.redis.on("ready", () => {
      causes.clear();
      for (const name of this.users.keys()) void this.create(name);
    });
  }

  get connected(): boolean {
    return this.redis.status === "ready";
  }

  /** The service's own URL. Its user is made in the background, since a service serves without its journal. */
  grant(service: ServiceRef): string {
    const name = servicePrefix(service);
    if (!this.users.get(name)) void this.create(name);
    return Object.assign(new URL(this.access.url), { username: name, password: this.password(name) }).href;
  }

  /** Deletes the service's user. Its keys expire by themselves. */
  async revoke(service: ServiceRef): Promise<void> {
    const name = servicePrefix(service);
    this.users.delete(name);
    if (!this.connected) throw new Error(`Redis is out of reach, so its user ${name} was not removed`);
    await this.redis.call("ACL", "DELUSER", name);
  }

  close(): void {
    this.redis.disconnect();
  }

  private password(name: string): string {
    return deriveSecret(this.seed, `redis user ${name}`).toString("hex");
  }

  private async create(name: string): Promise<void> {
    this.users.set(name, this.connected);
    if (!this.connected) return;
    // Only a hash is sent, so the password never shows in the server's slow log.
    const hash = createHash("sha256").update(this.password(name)).digest("hex");
    const rules = ["reset", "on", `#${hash}`, `~${name}:*`, "resetchannels", ...commands];
    try {
      await this.redis.call("ACL", "SETUSER", name, ...rules);
    } catch (error) {
      if (this.users.has(name)) this.users.set(name, false);
      this.log.warn({ user: name, cause: messageOf(error) }, "cannot create a Redis user");
    }
  }
}
