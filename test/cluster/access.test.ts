import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { connectBus } from "../../src/distributed/bus/bus.js";
import { readNatsAccess } from "../../src/protocol/environment.js";
import { Subjects, servicePrefix } from "../../src/protocol/subjects.js";
import { startMockHub } from "../model/hub/mock-hub.js";
import { fixtureFolder } from "../support/fixtures.js";
import { podFolder } from "./harness/kubelet/pod-worker.js";
import { cluster, kubectl, logOf, podsIn, soon } from "./support/cluster.js";
import { streamTokens } from "./support/load.js";
import { ensureInstalled, system } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("access");
const hubToken = "hf_a_token_for_the_mock";
const refOf = (name: string) => ({ namespace: team.name, name });
let hub: Awaited<ReturnType<typeof startMockHub>>;

async function secretOf(name: string, namespace = team.name): Promise<Record<string, string>> {
  const { data } = await cluster.api.get(`/api/v1/namespaces/${namespace}/secrets/${name}`);
  return Object.fromEntries(Object.entries(data).map(([key, value]) => [key, atob(value)]));
}

/** The environment that the service's pods get, with addresses for the names that only pods can resolve. */
async function credentialsOf(name: string) {
  const values = await secretOf(`${name}-moeshift`);
  for (const server of ["nats", "redis"]) {
    const key = `MOESHIFT_${server.toUpperCase()}_URL`;
    const { spec } = await cluster.api.get(`/api/v1/namespaces/${system}/services/moeshift-${server}`);
    values[key] = values[key].replace(`moeshift-${server}.${system}.svc`, spec.clusterIP);
  }
  return values;
}

beforeAll(async () => {
  const folder = fixtureFolder("qwen3-moe");
  hub = await startMockHub(
    Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))])),
    hubToken,
  );
  await ensureInstalled();
  await team.setUp(1);
  await team.kubectl(`create secret generic hub --from-literal token=${hubToken}`);
  const model = { hub: { repository: "acme/model", tokenSecret: { name: "hub", key: "token" } } };
  const env = [{ name: "HF_ENDPOINT", value: hub.endpoint }];
  await team.apply([team.pool(), team.service("demo", { model, env })]);
  await team.ready("demo");
  await team.apply(team.service("neighbour", { image: "idle:0", model: { path: "/model" } }));
  await team.ready("neighbour", { reason: "NotEnoughNodes" });
});
afterAll(async () => {
  hub.close();
  await team.tearDown();
});

it("downloads a private model with a token, and no weights for the gateway", async () => {
  expect(await streamTokens(await team.urlOf("demo"), "demo", { max_tokens: 5 })).toHaveLength(5);
  for (const component of ["agent", "gateway"]) {
    const [pod] = await team.pods(component, "demo");
    const weights = join(podFolder(cluster.folder, pod), "volumes/model/model.safetensors");
    expect(existsSync(weights)).toBe(component === "agent");
  }
});

it("lets a service neither hear nor command its neighbour's agents", async () => {
  const [own, other] = await Promise.all(
    ["demo", "neighbour"].map(async (name) => connectBus(readNatsAccess(await credentialsOf(name)))),
  );
  onTestFinished(() => Promise.all([own.close(), other.close()]));
  const subjects = new Subjects(refOf("demo"));
  const heard = { reports: [], commands: [], byNeighbour: [] };
  own.subscribe(subjects.commands(0), (command) => heard.commands.push(command));
  await own.flush();
  other.subscribe(subjects.agentReports("*"), (report) => heard.byNeighbour.push(report));
  other.publish(subjects.commands(0), { type: "abort", epoch: 999 });
  await other.flush();
  own.subscribe(subjects.agentReports("*"), (report) => heard.reports.push(report));
  await soon(() => expect(heard.reports.length).toBeGreaterThan(3));
  expect(heard).toMatchObject({ commands: [], byNeighbour: [] });
});

it("journals in Redis under keys that a neighbour cannot read", async () => {
  const login = (url: string) => {
    const redis = new Redis(url).on("error", () => {});
    onTestFinished(() => redis.disconnect());
    return redis;
  };
  const otherUrl = (await credentialsOf("neighbour")).MOESHIFT_REDIS_URL;
  const password = (await secretOf("moeshift-credentials", system))["redis-password"];
  const admin = login(Object.assign(new URL(otherUrl), { username: "default", password }).href);
  const url = await team.urlOf("demo");
  await admin.config("RESETSTAT");
  await soon(async () => {
    await streamTokens(url, "demo", { max_tokens: 1500 });
    expect(await admin.info("commandstats")).toMatch(/cmdstat_hset:calls=[1-9]/);
  });
  await expect(login(otherUrl).hgetall(`${servicePrefix(refOf("demo"))}:journal`)).rejects.toThrow("NOPERM");
});

it("keeps secrets out of pod specs, status and logs", async () => {
  const { MOESHIFT_NATS_CREDENTIALS, MOESHIFT_REDIS_URL, "unit-0": unitSecret } = await credentialsOf("demo");
  const secrets = [
    hubToken,
    unitSecret,
    MOESHIFT_NATS_CREDENTIALS.match(/^SU\w+$/m)[0],
    new URL(MOESHIFT_REDIS_URL).password,
    ...Object.values(await secretOf("moeshift-credentials", system)),
  ];
  const pods = [...(await podsIn(system)), ...(await podsIn(team.name, "moeshift.dev/service=demo"))];
  const shown = [
    await kubectl("get pods,moeservices,events,configmaps -A -o json"),
    ...pods.map((pod) => logOf(pod)),
  ].join();
  expect(secrets.filter((secret) => shown.includes(secret))).toEqual([]);
});

it.each([
  "create clusterroles",
  "patch nodes",
  "update customresourcedefinitions",
  "create pods --subresource exec",
  "delete secrets",
  "delete moeservices",
  "update leases/another",
])("does not let the operator %s", async (action) => {
  const asked = kubectl(`auth can-i ${action} -n ${system} --as system:serviceaccount:${system}:moeshift-operator`);
  await expect(asked).rejects.toThrow(/^no$/m);
});
