import { type ConnectionOptions, connect, credsAuthenticator, ErrorCode, Events, type NatsConnection } from "nats";
import type { Bus, NatsAccess } from "../../protocol/bus.js";
import { withDeadline } from "../../support/async.js";
import { sleep, systemClock } from "../../support/clock.js";
import { codeOf, InputError, messageOf } from "../../support/errors.js";
import { type Logger, silentLogger } from "../../support/log.js";
import { fragment, Reassembler } from "./fragments.js";

/**
 * Opens the bus on which the operator, gateways and agents exchange JSON messages over NATS. It rejects with an
 * `InputError` if the server refuses the credentials, or stays out of reach.
 */
export async function connectBus(access: NatsAccess, options: NatsClientOptions = {}): Promise<Bus> {
  const client = await NatsClient.open(access, options);
  return {
    get connected(): boolean {
      return client.connected;
    },
    publish(subject, message): void {
      const fragments = fragment(Buffer.from(JSON.stringify(message)), client.maxPayload);
      for (const part of fragments) client.publish(subject, part);
    },
    subscribe(subject, handle): () => void {
      const reassembler = new Reassembler();
      return client.subscribe(subject, (data) => {
        const message = reassembler.add(data);
        if (message) handle(JSON.parse(message.toString()));
      });
    },
    flush: () => client.flush(),
    close: () => client.close(),
  };
}

export interface NatsClientOptions {
  /** Shown in the server's list of connections. */
  name?: string;
  log?: Logger;
  /** How long to keep trying the first connection. */
  connectTimeoutMs?: number;
  /** A server that misses three pings in a row counts as lost. */
  pingIntervalMs?: number;
}

const retryMs = 250;
const flushTimeoutMs = 30_000;
const closeTimeoutMs = 1000;
const refusals: readonly (string | undefined)[] = [
  ErrorCode.AuthorizationViolation,
  ErrorCode.AuthenticationExpired,
  ErrorCode.BadCreds,
];

/** A connection to NATS that reconnects and subscribes again by itself, however long the server is away. */
export class NatsClient {
  connected = true;
  /** The server's limit, as last heard. */
  maxPayload = 0;

  private constructor(
    private readonly nats: NatsConnection,
    private readonly log: Logger,
  ) {
    this.readLimit();
    void this.watch();
  }

  static async open(access: NatsAccess, options: NatsClientOptions = {}): Promise<NatsClient> {
    const { name, log = silentLogger, connectTimeoutMs = 30_000, pingIntervalMs = 5000 } = options;
    const settings = {
      ...settingsFor(access),
      name,
      timeout: Math.min(connectTimeoutMs, 10_000),
      maxReconnectAttempts: -1,
      reconnectTimeWait: retryMs,
      ignoreAuthErrorAbort: true,
      pingInterval: pingIntervalMs,
      maxPingOut: 3,
    };
    const deadline = systemClock.now() + connectTimeoutMs;
    for (;;) {
      try {
        return new NatsClient(await connect(settings), log);
      } catch (error) {
        const server = `NATS at ${settings.servers.join(", ")}`;
        if (refusals.includes(codeOf(error))) throw new InputError(`${server} did not accept the credentials`);
        if (systemClock.now() + retryMs >= deadline) {
          throw new InputError(`cannot reach ${server} after ${connectTimeoutMs / 1000} s: ${messageOf(error)}`);
        }
        await sleep(systemClock, retryMs);
      }
    }
  }

  /** Drops the message while the server is away, so that nothing piles up. */
  publish(subject: string, data: Uint8Array): void {
    if (this.connected && data.length <= this.readLimit()) this.nats.publish(subject, data);
  }

  subscribe(subject: string, handle: (data: Uint8Array, subject: string) => void): () => void {
    const subscription = this.nats.subscribe(subject, {
      callback: (refusal, message) => {
        try {
          if (refusal) throw refusal;
          handle(message.data, message.subject);
        } catch (error) {
          this.log.error({ subject, error: messageOf(error) }, "could not handle a message");
        }
      },
    });
    return () => subscription.unsubscribe();
  }

  async flush(): Promise<void> {
    const answered = this.nats.flush().catch((error: unknown) => {
      throw new Error(`the connection to NATS is down: ${messageOf(error)}`);
    });
    await withDeadline(answered, flushTimeoutMs, "an answer from NATS");
  }

  async close(): Promise<void> {
    if (this.connected) await withDeadline(this.nats.flush(), closeTimeoutMs, "NATS").catch(() => {});
    this.connected = false;
    await this.nats.close();
  }

  private readLimit(): number {
    this.maxPayload = this.nats.info?.max_payload ?? this.maxPayload;
    return this.maxPayload;
  }

  private async watch(): Promise<void> {
    for await (const { type, data } of this.nats.status()) {
      if (type === Events.Error) this.log.warn({ error: data }, "NATS reported an error");
      if (type !== Events.Disconnect && type !== Events.Reconnect) continue;
      this.connected = type === Events.Reconnect && !this.nats.isClosed();
      this.readLimit();
      if (this.connected) this.log.info("reconnected to NATS");
      else this.log.warn("lost the connection to NATS");
    }
  }
}

/** The `nats` package ignores a URL's scheme and user, so they are read here. No secret is left in `servers`. */
function settingsFor(access: NatsAccess): ConnectionOptions & { servers: string[] } {
  const urls = access.url.split(",").map(parseUrl);
  const login = urls.find((url) => url.user !== "");
  return {
    servers: urls.map((url) => url.server),
    ...(login?.pass ? { user: login.user, pass: login.pass } : { token: access.token ?? login?.user }),
    ...(access.credentials && { authenticator: credsAuthenticator(Buffer.from(access.credentials)) }),
    ...((access.ca || urls.some((url) => url.tls)) && { tls: { ca: access.ca } }),
  };
}

function parseUrl(text: string): { server: string; user: string; pass: string; tls: boolean } {
  try {
    const url = new URL(text.includes("://") ? text.trim() : `nats://${text.trim()}`);
    if (url.hostname && ["nats:", "tls:"].includes(url.protocol)) {
      return {
        server: `${url.hostname}:${url.port || 4222}`,
        user: decodeURIComponent(url.username),
        pass: decodeURIComponent(url.password),
        tls: url.protocol === "tls:",
      };
    }
  } catch {
    // The parser's own error would quote the URL, password and all.
  }
  throw new InputError("the NATS URL is not valid: write nats://[USER:PASSWORD@]HOST[:PORT], or tls:// for TLS");
}
