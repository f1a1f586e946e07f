import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { createServer } from "node:tls";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { parse, parseAllDocuments, stringify } from "yaml";
import { managedBy } from "../../src/kube/objects.js";
import { deriveSecret, NatsAccount, NatsKey } from "../../src/operator/nats-accounts.js";
import { alerts, dashboard } from "../operator/monitoring.js";
import { scratchFolder } from "../support/fixtures.js";
import { freePort, startNats, startRedis } from "../support/servers.js";
import { chart } from "./harness/images.js";
import { output } from "./harness/processes.js";
import { cluster, kubectl, logOf, podsIn, soon } from "./support/cluster.js";
import { streamTokens } from "./support/load.js";
import { helm, metricOf, system, systemPods, wipe } from "./support/release.js";
import { Team } from "./support/team.js";

async function render(values: string) {
  const documents = parseAllDocuments(await cluster.helm("template moeshift", chart, "--set", values));
  return documents.flatMap((document) => document.toJS() ?? []);
}

describe("the chart's values", () => {
  it("pass helm lint", async () => {
    expect(await cluster.helm("lint --strict", chart)).toContain("0 chart(s) failed");
  });

  it.each([
    ["operator.replica=1", "replica"],
    ["operator.logLevel=loud", "logLevel"],
    ["nats.bundled=false", "set nats.external.url"],
    ["nats.bundled=false,nats.external.url=nats://user:password@host", "nats/external/url"],
    ["redis.external.secret=redis", "turn redis.bundled off"],
  ])("refuse %s", async (values, message) => {
    await expect(render(values)).rejects.toThrow(new RegExp(`failed:\n.*${message}`, "s"));
  });

  it("close NATS and Redis to all but moeshift's pods", async () => {
    const policies = (await render("networkPolicy.enabled=true")).filter(({ kind }) => kind === "NetworkPolicy");
    const admitted = policies.map(({ spec }) => spec.ingress[0].from.map(({ podSelector }) => podSelector.matchLabels));
    const role = (name: string) => ({ "app.kubernetes.io/component": name });
    expect(admitted).toMatchObject([
      [role("operator"), managedBy],
      [role("operator"), { ...managedBy, ...role("gateway") }],
    ]);
  });

  it("add monitors on request", async () => {
    const objects = await render("serviceMonitor.enabled=true,serviceMonitor.labels.team=a");
    expect(
      objects
        .filter((object) => object.metadata.labels?.team === "a")
        .map(({ kind }) => kind)
        .sort(),
    ).toEqual(["PodMonitor", "ServiceMonitor"]);
  });

  it("add alert rules and a dashboard on request, as their files have them", async () => {
    const objects = await render(
      "prometheusRule.enabled=true,prometheusRule.disabled={MoeshiftStaleCrds},grafanaDashboard.enabled=true",
    );
    const groups = alerts.groups.map(({ name, rules }) => ({
      name,
      rules: rules.filter(({ alert }) => alert !== "MoeshiftStaleCrds"),
    }));
    expect(objects.find(({ kind }) => kind === "PrometheusRule").spec).toEqual({ groups });
    const { data } = objects.find(({ metadata }) => metadata.labels?.grafana_dashboard === "1");
    expect(JSON.parse(data["moeshift.json"])).toEqual(dashboard);
  });
});

/** NATS and Redis outside the cluster, which take only TLS. Gives the values that point the chart at them. */
async function externalServers() {
  const folder = scratchFolder();
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1,DNS:localhost";
  await output(["openssl", ...request.split(" "), "-keyout", key, "-out", cert]);
  const accounts = NatsAccount.bundled("elsewhere").serverConfig();
  const nats = await startNats({ config: `${accounts}\ntls { cert_file: "${cert}", key_file: "${key}" }` });
  const redis = await startRedis({ config: "requirepass admin" });
  const redisPort = await freePort();
  // Not every build of Redis has TLS, so it is ended in front of the server, as managed services do.
  const front = createServer({ cert: readFileSync(cert), key: readFileSync(key) }, (socket) =>
    pipeline(socket, connect(redis.port, "127.0.0.1"), socket, () => {}),
  ).listen(redisPort, "127.0.0.1");
  onTestFinished(() => Promise.all([nats.stop(), redis.stop(), front.close()]));
  const signingKey = new NatsKey("account", deriveSecret("elsewhere", "nats account")).seed;
  const create = (name: string, entry: string) =>
    kubectl(`create secret generic ${name} -n ${system} --from-literal ${entry}`, `--from-file=ca.crt=${cert}`);
  await create("nats", `signing-key=${signingKey}`);
  await create("redis", `url=rediss://default:admin@127.0.0.1:${redisPort}`);
  return `nats.bundled=false,nats.external.url=tls://127.0.0.1:${nats.port},nats.external.secret=nats,redis.bundled=false,redis.external.secret=redis`;
}

describe("a release", () => {
  const [team, other] = [new Team("watched"), new Team("unwatched")];
  beforeAll(async () => {
    await wipe();
    await Promise.all([team.setUp(1), other.setUp(0)]);
  });
  afterAll(async () => {
    await Promise.all([team.tearDown(), other.tearDown()]);
    await wipe();
  });

  it("can watch one namespace, and use an external NATS and Redis over TLS", async () => {
    await helm("install", `--set ${await externalServers()},operator.replicas=1,operator.watchNamespace=${team.name}`);
    await other.apply(team.service("ignored"));
    await team.apply([team.pool(), team.service("demo")]);
    await team.ready("demo");
    expect(await streamTokens(await team.urlOf("demo"), "demo", { max_tokens: 5 })).toHaveLength(5);
    const [gateway] = await team.pods("gateway");
    await soon(() => expect(logOf(gateway)).toContain("the journal is in Redis"));
    expect(await podsIn(system)).toHaveLength(1);
    expect((await other.get("moeservices", "ignored")).status).toBeUndefined();
    const asOperator = `--as system:serviceaccount:${system}:moeshift-operator`;
    await expect(other.kubectl(`get secrets ${asOperator}`)).rejects.toThrow("forbidden");
  });

  it("updates the CRDs when it is upgraded, and the operator flags a schema that is not its own", async () => {
    const next = join(scratchFolder(), "moeshift");
    cpSync(chart, next, { recursive: true });
    const file = join(next, "definitions/moeservices.yaml");
    const crd = parse(readFileSync(file, "utf8"));
    crd.spec.versions[0].schema.openAPIV3Schema.properties.spec.properties.novelty = { type: "string" };
    crd.metadata.annotations["moeshift.dev/schema-digest"] = "next";
    writeFileSync(file, stringify(crd, { version: "1.1" }));
    const { uid } = (await team.get("moeservices", "demo")).metadata;
    await expect(team.apply(team.service("demo", { novelty: "yes" }))).rejects.toThrow("unknown field");

    await helm("upgrade", "--reuse-values --set image.tag=next", next);
    await soon(() => team.apply(team.service("demo", { novelty: "yes" })));
    expect(await team.get("moeservices", "demo")).toMatchObject({ metadata: { uid }, spec: { novelty: "yes" } });
    await soon(async () =>
      expect(await metricOf((await systemPods("operator"))[0], "moeshift_operator_stale_crds")).toBe(1),
    );
  });

  it("leaves the CRDs and their resources when it is uninstalled", async () => {
    await cluster.helm(`uninstall moeshift -n ${system} --wait`);
    expect((await team.get("moeservices", "demo")).metadata.deletionTimestamp).toBeUndefined();
    expect(await team.pods("agent")).toHaveLength(1);
  });
});
