// A user's program. The test compiles it strictly against the installed package, and runs it against the demo.
import {
  apiVersion,
  conditionOf,
  connect,
  estimate,
  isFinished,
  type Layout,
  type Manifest,
  RequestError,
  validate,
} from "moeshift";

const [server, model = ""] = process.argv.slice(2);
const client = await connect({ server });

const manifest: Manifest<"LayoutSwitch"> = {
  apiVersion,
  kind: "LayoutSwitch",
  metadata: { name: "to-cp" },
  spec: { service: "demo", to: "cp" },
};
const { metadata } = await client.create(manifest);
const { spec, status } = await client.waitFor("LayoutSwitch", metadata, isFinished, { timeoutMs: 600_000 });
const layout: Layout = spec.to;
const refusal = await client.create(manifest).catch((error: unknown) => error instanceof RequestError && error.status);
const checked = validate(manifest);
const services = await client.list("MoEService");

console.log(
  JSON.stringify({
    switched: [layout, status?.phase],
    refusal,
    timeout: checked.kind === "LayoutSwitch" && checked.spec.timeout,
    services: services.map((service) => [service.spec.nodesPerUnit, conditionOf(service, "Ready")?.type]),
    fits: (await estimate({ model, accelerator: "H100", devicesPerNode: 2 })).fits,
  }),
);

export async function mistakesThatDoNotCompile(): Promise<void> {
  // @ts-expect-error
  await client.list("Pod");
  // @ts-expect-error
  await client.create({ apiVersion, kind: "LayoutSwitch", metadata, spec: { service: "demo", to: "pp" } });
  // @ts-expect-error
  await client.create({ apiVersion, kind: "MoEService", metadata, spec: { pool: "no-model" } });
  // @ts-expect-error
  await client.waitFor("RolloutJob", "job", (job) => job.status?.pauseMs === 0, { timeoutMs: 1 });
  // @ts-expect-error
  await estimate({ model, accelerator: "H100", layout: "auto" });
  // @ts-expect-error
  await import("moeshift/dist/src/engine/builtin.js");
}
