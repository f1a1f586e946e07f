import { randomBytes } from "node:crypto";
import { Redis } from "ioredis";
import { describe, expect, it, onTestFinished } from "vitest";
import { connectBus } from "../../src/distributed/bus/bus.js";
import { LazyBus } from "../../src/operator/lazy-bus.js";
import { NatsAccount, NatsKey } from "../../src/operator/nats-accounts.js";
import { KubernetesPlatform } from "../../src/operator/platform.js";
import { readSettings } from "../../src/operator/settings.js";
import { readNatsAccess } from "../../src/protocol/environment.js";
import { Subjects, servicePrefix } from "../../src/protocol/subjects.js";
import { silentLogger } from "../../src/support/log.js";
import { eventually } from "../support/eventually.js";
import { MemoryBus } from "../support/memory-bus.js";
import { startNats, startRedis } from "../support/servers.js";

const seed = "0123456789abcdef0123456789abcdef";
// One name is the start of the other.
const [mine, theirs] = ["demo", "demo-2"].map((name) => ({ namespace: "team", name }));

function platformWith(environment: Record<string, string>, config = {}) {
  const MOESHIFT_CONFIG = JSON.stringify({
    image: { image: "moeshift" },
    namespace: "system",
    lease: { name: "lock" },
    ...config,
  });
  const base = { MOESHIFT_CONFIG, MOESHIFT_SEED: seed, MOESHIFT_NATS_URL: "nats://127.0.0.1:1" };
  const platform = new KubernetesPlatform(readSettings({ ...base, ...environment }), silentLogger);
  onTestFinished(() => platform.redisUsers?.close());
  return platform;
}

/** A server with an account of its own, which has given moeshift a signing key. */
function externalNats() {
  const [root, account, signer] = ["operator", "account", "account"].map((role) => new NatsKey(role, randomBytes(32)));
  const claims = {
    type: "account",
    signing_keys: [signer.id],
    limits: { subs: -1, data: -1, payload: -1, conn: -1, wildcards: true },
  };
  return {
    serverConfig: `operator: "${root.issue(root, "corp", { type: "operator" })}"
      resolver: MEMORY
      resolver_preload: { ${account.id}: "${root.issue(account, "serving", claims)}" }`,
    environment: { MOESHIFT_NATS_SIGNING_KEY: `${signer.seed}\n`, MOESHIFT_NATS_ACCOUNT: account.id },
    config: {},
  };
}

describe("NATS", () => {
  const bundled = {
    serverConfig: NatsAccount.bundled(seed).serverConfig(),
    environment: {},
    config: { natsConfigMap: "nats" },
  };

  it.each([
    ["bundled", bundled],
    ["external", externalNats()],
  ])("keeps each service to its own subjects when %s", async (_, { serverConfig, environment, config }) => {
    const server = await startNats({ config: serverConfig });
    onTestFinished(server.stop);
    const platform = platformWith({ ...environment, MOESHIFT_NATS_URL: server.url }, config);
    const service = await connectBus(readNatsAccess(await platform.credentials({ metadata: mine })));
    const operator = await connectBus(platform.natsAccess());
    onTestFinished(() => Promise.all([service.close(), operator.close()]));
    const heard = { service: [], operator: [] };
    const subjects = [theirs, mine].map((ref) => new Subjects(ref).commands(0));
    for (const subject of [...subjects, ">"]) service.subscribe(subject, (message) => heard.service.push(message));
    operator.subscribe("moeshift.>", (message) => heard.operator.push(message));
    await Promise.all([service.flush(), operator.flush()]);

    for (const bus of [service, operator]) for (const subject of subjects) bus.publish(subject, subject);
    await eventually(() => expect(heard.service.filter((subject) => subject === subjects[1])).toHaveLength(2));
    await Promise.all([service.flush(), operator.flush()]);
    expect(heard.service).toEqual([subjects[1], subjects[1]]);
    expect(heard.operator.filter((subject) => subject === subjects[0])).toHaveLength(1);
    await expect(connectBus({ url: server.url })).rejects.toThrow("did not accept the credentials");
  });

  it("gives the same credentials from every replica", async () => {
    const [first, second] = [1, 2].map(() => platformWith({}, bundled.config).credentials({ metadata: mine }));
    expect(await first).toEqual(await second);
  });

  it("passes on a shared login when there is no signing key", async () => {
    const credentials = await platformWith({ MOESHIFT_NATS_TOKEN: "shared" }).credentials({ metadata: mine });
    expect(readNatsAccess(credentials).token).toBe("shared");
  });

  it("keeps the subscriptions that were made before the first connection", async () => {
    const memory = new MemoryBus();
    const bus = new LazyBus(async () => memory, silentLogger);
    const heard = [];
    expect(bus.connected).toBe(false);
    bus.subscribe("kept", (message) => heard.push(message));
    bus.subscribe("ended", (message) => heard.push(message))();
    await memory.flush();
    for (const subject of ["kept", "ended"]) bus.publish(subject, subject);
    await bus.flush();
    expect(heard).toEqual(["kept"]);
  });
});

it("keeps each service to its own Redis keys, across a restart, until it is deleted", async () => {
  const server = await startRedis({ config: "requirepass admin" });
  onTestFinished(server.stop);
  const platform = platformWith({ MOESHIFT_REDIS_URL: `redis://default:admin@127.0.0.1:${server.port}` });
  const { MOESHIFT_REDIS_URL: url } = await platform.credentials({ metadata: mine });
  async function call(command: string, ...args: string[]) {
    const redis = new Redis(url, { retryStrategy: () => null }).on("error", () => {});
    return redis.call(command, args).finally(() => redis.disconnect());
  }
  const [own, other] = [mine, theirs].map((ref) => `${servicePrefix(ref)}:journal`);
  const write = () => call("EVAL", "return redis.call('HSET', KEYS[1], 'owner', 'me')", "1", own);
  expect(await eventually(write)).toBe(1);
  for (const command of [["HGETALL", other], ["KEYS", "*"], ["SCAN", "0"], ["FLUSHALL"], ["ACL", "LIST"]]) {
    await expect(call(...command)).rejects.toThrow("NOPERM");
  }
  await expect(call("EVAL", `return redis.call('HGETALL', '${other}')`, "0")).rejects.toThrow(
    /permission|can't access/i,
  );

  await server.restart();
  expect(await eventually(write)).toBe(1);
  await platform.release({ metadata: mine });
  await expect(write()).rejects.toThrow();
});

it.each([
  [{ MOESHIFT_SEED: "short" }, "MOESHIFT_SEED must have at least 32 random characters"],
  [{ MOESHIFT_NATS_SIGNING_KEY: new NatsKey("user", randomBytes(32)).seed }, "must be the seed of an account"],
  [{ MOESHIFT_REDIS_URL: "localhost:6379" }, "the Redis URL must look like"],
])("refuses a bad setting (%#)", (environment, message) => {
  expect(() => platformWith(environment)).toThrow(message);
});

it("names the servers without their logins, since a hash of this is on every pod", () => {
  const urls = {
    MOESHIFT_NATS_URL: "tls://me:hunter2@127.0.0.1:1,token@127.0.0.1:2",
    MOESHIFT_REDIS_URL: "redis://me:hunter@2@127.0.0.1:3/1",
  };
  const { servers } = platformWith(urls, { redisUsers: false });
  expect(servers).toEqual({ nats: "tls://127.0.0.1:1,127.0.0.1:2", redis: "redis://127.0.0.1:3/1" });
});
