import { setTimeout as sleep } from "node:timers/promises";
import { type Client, connect } from "../client/client.js";
import { RequestError } from "../client/request-error.js";
import { shutdownSignal } from "../support/shutdown.js";
import type { TargetOptions } from "./options.js";
import { FullScreen } from "./view/full-screen.js";
import { type Overview, overviewJson, overviewText } from "./view/overview.js";

export interface StatusOptions extends TargetOptions {
  allNamespaces?: boolean;
  output: "text" | "json";
  watch?: boolean;
}

/** How a watch shows the present state, or the last one with the reason that there is no newer. */
type Show = (overview: Overview, trouble?: string) => void;

const pollMs = 1000;

export async function status(options: StatusOptions): Promise<void> {
  const client = await connect(options);
  const next = (): Promise<Overview> => read(client, options);
  const first = await next();
  const asJson = options.output === "json";
  // A reader that has left, as `head` does, ends the command.
  process.stdout.on("error", () => process.exit(0));
  if (!options.watch) {
    console.log(asJson ? JSON.stringify(overviewJson(first), null, 2) : overviewText(first, Date.now()));
  } else {
    await watch(first, next, process.stdout.isTTY && !asJson ? redrawing() : appending(asJson));
  }
}

/** It outlasts a server that is away, as during a restart, but not one that refuses it. */
async function watch(first: Overview, next: () => Promise<Overview>, show: Show): Promise<never> {
  shutdownSignal().addEventListener("abort", () => process.exit(0));
  for (let overview = first, trouble: string | undefined; ; ) {
    show(overview, trouble);
    await sleep(pollMs);
    try {
      [overview, trouble] = [await next(), undefined];
    } catch (error) {
      if (!(error instanceof RequestError) || error.status === 401 || error.status === 403) throw error;
      trouble = error.message;
    }
  }
}

function redrawing(): Show {
  const screen = new FullScreen(process.stdout);
  return (overview, trouble) => {
    const heading = trouble ? `Out of date: ${trouble}` : `${new Date().toLocaleTimeString("en-GB")}  Ctrl-C ends this`;
    screen.show(`${heading}\n\n${overviewText(overview, Date.now())}`);
  };
}

function appending(asJson: boolean): Show {
  let shown = "";
  let told: string | undefined;
  return (overview, trouble) => {
    if (trouble && trouble !== told) console.error(`warning: ${trouble}`);
    told = trouble;
    const json = JSON.stringify(overviewJson(overview));
    if (json !== shown) console.log(asJson ? json : `${shown && "---\n"}${overviewText(overview, Date.now())}`);
    shown = json;
  };
}

async function read(client: Client, scope: { allNamespaces?: boolean }): Promise<Overview> {
  const [pools, services, switches, jobs, trainingJobs] = await Promise.all([
    // Pools are cluster-scoped, and a namespace's user may not be allowed to list them.
    client.list("GPUPool").catch(() => []),
    client.list("MoEService", scope),
    client.list("LayoutSwitch", scope),
    client.list("RolloutJob", scope),
    client.list("TrainingJob", scope),
  ]);
  switches.sort((a, b) => Date.parse(a.metadata.creationTimestamp) - Date.parse(b.metadata.creationTimestamp));
  return { pools, services, switches, jobs, trainingJobs };
}
