import { setTimeout as sleep } from "node:timers/promises";
import { type Command, Option } from "commander";
import type { Client } from "../client.js";
import { type TargetOptions, withTarget } from "../options.js";
import type { Overview } from "../view/overview.js";

interface StatusOptions extends TargetOptions {
  allNamespaces?: boolean;
  output: "text" | "json";
  watch?: boolean;
}

const pollMs = 1000;

export function register(program: Command): void {
  withTarget(program.command("status"))
    .description("show services, their units' layouts, recent switches and jobs")
    .option("-A, --all-namespaces", "every namespace, as is the default with --server")
    .addOption(new Option("-o, --output <format>", "the format").choices(["text", "json"]).default("text"))
    .option("-w, --watch", "show it again whenever it changes; as JSON, one line each time")
    .action(status);
}

async function status(options: StatusOptions): Promise<void> {
  const { overviewJson, overviewText } = await import("../view/overview.js");
  const client = await (await import("../client.js")).connect(options);
  const asJson = options.output === "json";
  for (let shown = ""; ; await sleep(pollMs)) {
    const overview = await read(client, options.allNamespaces ? undefined : client.namespace);
    const json = JSON.stringify(overviewJson(overview), null, options.watch ? undefined : 2);
    if (json === shown) continue;
    if (shown && !asJson) makeRoom();
    console.log(asJson ? json : overviewText(overview, Date.now()));
    if (!options.watch) return;
    shown = json;
  }
}

function makeRoom(): void {
  if (process.stdout.isTTY) console.clear();
  else console.log("---");
}

async function read(client: Client, namespace: string | undefined): Promise<Overview> {
  const [pools, services, switches, jobs, trainingJobs] = await Promise.all([
    // Pools are cluster-scoped, and a namespace's user may not be allowed to list them.
    client.list("GPUPool").catch(() => []),
    client.list("MoEService", namespace),
    client.list("LayoutSwitch", namespace),
    client.list("RolloutJob", namespace),
    client.list("TrainingJob", namespace),
  ]);
  switches.sort((a, b) => Date.parse(a.metadata.creationTimestamp) - Date.parse(b.metadata.creationTimestamp));
  return { pools, services, switches, jobs, trainingJobs };
}
