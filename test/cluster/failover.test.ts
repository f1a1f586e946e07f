import { afterAll, beforeAll, expect, it } from "vitest";
import { apiVersion } from "../../src/api/meta.js";
import { cluster, incarnations, kubectl, operatorWrites, signalPod, soon } from "./support/cluster.js";
import { underLoad } from "./support/load.js";
import { ensureInstalled, operators, system, systemPods } from "./support/release.js";
import { resource, Team } from "./support/team.js";

const team = new Team("failover");
const switches = `/apis/${apiVersion}/namespaces/${team.name}/layoutswitches`;
let url: string;

/** A switch takes milliseconds here. This keeps one in the phase that its `hold` annotation names. */
const holdPolicy = [
  {
    kind: "ValidatingAdmissionPolicy",
    spec: {
      matchConstraints: {
        resourceRules: [
          {
            apiGroups: ["moeshift.dev"],
            apiVersions: ["*"],
            operations: ["UPDATE"],
            resources: ["layoutswitches/status"],
          },
        ],
      },
      variables: [
        { name: "before", expression: "oldObject.?status.phase.orValue('Pending')" },
        { name: "hold", expression: "object.metadata.?annotations.hold.orValue('')" },
      ],
      validations: [{ expression: "variables.before != variables.hold || object.status.phase == variables.hold" }],
    },
  },
  { kind: "ValidatingAdmissionPolicyBinding", spec: { policyName: "hold", validationActions: ["Deny"] } },
].map((object) => ({ apiVersion: "admissionregistration.k8s.io/v1", metadata: { name: "hold" }, ...object }));

/** Asks for the other layout, and waits until the leader has tried in vain to take the switch past `phase`. */
async function switchHeldIn(phase: string, name: string, spec = {}) {
  const from = (await team.ready("demo")).status.units[0].layout;
  const to = from === "ep" ? "tp" : "ep";
  await cluster.api.create(
    switches,
    resource("LayoutSwitch", name, { service: "demo", to, ...spec }, { annotations: { hold: phase } }),
  );
  await soon(() => {
    const refusals = operatorWrites().filter(({ code }) => code === 422);
    expect(refusals.map(({ request }) => request).join()).toContain(`${switches}/${name}/status`);
  });
  return { from, to };
}

const release = (name: string) => cluster.api.merge(`${switches}/${name}`, { metadata: { annotations: null } });

function outcome(name: string) {
  return soon(async () => {
    const { status } = await team.get("layoutswitches", name);
    expect(["Succeeded", "Failed"]).toContain(status?.phase);
    return status;
  });
}

const servesIn = (layout: string) =>
  soon(async () => expect((await team.ready("demo")).status.units).toMatchObject([{ phase: "Serving", layout }]));

beforeAll(async () => {
  await ensureInstalled();
  await cluster.apply(holdPolicy);
  await team.setUp(2);
  await team.apply([team.pool(), team.service("demo", { nodesPerUnit: 2 })]);
  await team.ready("demo");
  url = await team.urlOf("demo");
});
afterAll(async () => {
  await kubectl("delete validatingadmissionpolicybinding/hold validatingadmissionpolicy/hold");
  await team.tearDown();
});

it.each(["Pending", "Preparing", "Committing"])("finishes a switch whose operator was killed in %s", async (phase) => {
  const name = phase.toLowerCase();
  const agents = incarnations(await team.pods("agent"));
  await underLoad(url, "demo", async () => {
    const { leader } = await operators();
    const writes = operatorWrites().length;
    const { to } = await switchHeldIn(phase, name);
    expect(
      new Set(
        operatorWrites()
          .slice(writes)
          .map(({ pod }) => pod),
      ),
    ).toEqual(new Set([leader.metadata.name]));
    signalPod(leader, "SIGKILL");
    await release(name);
    expect(await outcome(name)).toMatchObject({ phase: "Succeeded" });
    await servesIn(to);
  });
  expect(incarnations(await team.pods("agent"))).toEqual(agents);
});

it("rolls back a switch that ran out of time while no operator led, and a frozen leader then steps down", async () => {
  await underLoad(url, "demo", async () => {
    const { leader, standby } = await operators();
    const { from } = await switchHeldIn("Preparing", "late", { timeout: "10s" });
    signalPod(leader, "SIGSTOP");
    await release("late");
    expect(await outcome("late")).toMatchObject({ phase: "Failed", message: expect.stringContaining("timed out") });
    await servesIn(from);
    signalPod(leader, "SIGCONT");
    const now = await operators();
    expect(now.leader.metadata.name).toBe(standby.metadata.name);
    await soon(async () => expect(incarnations(await systemPods("operator"))).not.toContain(incarnations([leader])[0]));
  });
});

it("serves on through a restart of NATS and Redis while there is no operator", async () => {
  await kubectl(`scale deployment/moeshift-operator -n ${system} --replicas=0`);
  await soon(async () => expect(await systemPods("operator")).toEqual([]));
  await underLoad(url, "demo", async () => {
    for (const server of ["nats", "redis"]) signalPod((await systemPods(server))[0], "SIGKILL");
  });
  await kubectl(`scale deployment/moeshift-operator -n ${system} --replicas=2`);
  await operators();
  await team.ready("demo");
});

it("deletes a service in mid-switch, and one that never ran, with NATS and Redis down", async () => {
  await team.apply(team.service("orphan", { pool: "missing" }));
  await team.ready("orphan", { reason: "PoolNotFound" });
  const scaleServers = (replicas: number) =>
    kubectl(`scale deployment moeshift-nats moeshift-redis -n ${system} --replicas=${replicas}`);
  await switchHeldIn("Committing", "last");
  await scaleServers(0);
  await soon(async () => expect([...(await systemPods("nats")), ...(await systemPods("redis"))]).toEqual([]));

  await team.kubectl("delete moe demo orphan --wait=false");
  await Promise.all([team.expectGone("demo"), team.expectGone("orphan")]);
  await soon(async () => expect(await team.events("CleanupSkipped")).toHaveLength(2));
  await release("last");
  expect(await outcome("last")).toMatchObject({ phase: "Failed" });
  await scaleServers(1);
});
