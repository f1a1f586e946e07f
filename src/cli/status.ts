import { setTimeout as sleep } from "node:timers/promises";
import Table from "cli-table3";
import type { GPUPool } from "../api/gpu-pool.js";
import type { LayoutSwitch } from "../api/layout-switch.js";
import { conditionOf } from "../api/meta.js";
import type { MoEService } from "../api/moe-service.js";
import type { RolloutJob } from "../api/rollout-job.js";
import type { TrainingJob } from "../api/training-job.js";
import { type Client, type ConnectOptions, connect, RequestError } from "../client/client.js";
import { keyString, type ObjectKey } from "../kube/objects.js";
import { formatBytes, formatCount, formatDuration } from "../support/format.js";
import { shutdownSignal } from "../support/process.js";
import { describeChange, describeProgress } from "./describe.js";

export interface StatusOptions extends ConnectOptions {
  allNamespaces?: boolean;
  output: "text" | "json";
  watch?: boolean;
}

/** Shows the present state or, with `trouble`, the last known state and why it could not be refreshed. */
type Show = (overview: Overview, trouble?: string) => void;

interface Overview {
  pools: GPUPool[];
  services: MoEService[];
  /** Oldest first. */
  switches: LayoutSwitch[];
  jobs: RolloutJob[];
  trainingJobs: TrainingJob[];
}

const pollMs = 1000;
const recentSwitches = 10;

/** Runs `moeshift status`. */
export async function status(options: StatusOptions): Promise<void> {
  const client = await connect(options);
  const next = (): Promise<Overview> => read(client, options);
  const first = await next();
  const asJson = options.output === "json";
  // A reader that has left, as `head` does, ends the command.
  process.stdout.on("error", () => process.exit(0));
  if (!options.watch) {
    console.log(asJson ? JSON.stringify(overviewJson(first), null, 2) : overviewText(first));
  } else {
    await watch(first, next, process.stdout.isTTY && !asJson ? redrawing() : appending(asJson));
  }
}

/** Polls until Ctrl-C. It goes on while the server is unreachable, as in a restart, but not if it is refused. */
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
    screen.show(`${heading}\n\n${overviewText(overview)}`);
  };
}

function appending(asJson: boolean): Show {
  let shown = "";
  let told: string | undefined;
  return (overview, trouble) => {
    if (trouble && trouble !== told) console.error(`warning: ${trouble}`);
    told = trouble;
    const json = JSON.stringify(overviewJson(overview));
    if (json !== shown) console.log(asJson ? json : `${shown && "---\n"}${overviewText(overview)}`);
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

/** Each object as its name, the spec's fields that say what it is about, and its status. */
function overviewJson({ pools, services, switches, jobs, trainingJobs }: Overview): object {
  const key = ({ name, namespace }: ObjectKey): ObjectKey => ({ name, namespace });
  return {
    pools: pools.map(({ metadata, spec, status }) => ({ ...key(metadata), accelerator: spec.accelerator, ...status })),
    services: services.map((service) => ({
      ...key(service.metadata),
      ready: conditionOf(service, "Ready")?.status === "True",
      engine: service.spec.engine,
      layout: service.spec.layout,
      ...service.status,
    })),
    switches: switches.map(({ metadata, spec: { service, unit, to, nodes }, status }) => ({
      ...key(metadata),
      ...{ service, unit, to, nodes },
      ...status,
    })),
    jobs: jobs.map(({ metadata, spec, status }) => ({ ...key(metadata), service: spec.service, ...status })),
    trainingJobs: trainingJobs.map(({ metadata, spec: { service, steps }, status }) => ({
      ...key(metadata),
      service,
      steps,
      ...status,
    })),
  };
}

function overviewText({ pools, services, switches, jobs, trainingJobs }: Overview): string {
  const nowMs = Date.now();
  const mixed = new Set([...services, ...jobs].map(({ metadata }) => metadata.namespace)).size > 1;
  const name = (key: ObjectKey): string => (mixed ? keyString(key) : key.name);
  const tables = [
    table(pools, {
      POOL: ({ metadata }) => metadata.name,
      ACCELERATOR: ({ spec }) => spec.accelerator,
      NODES: ({ status }) => status?.nodes,
      FREE: ({ status }) => status?.freeNodes,
    }),
    table(services, {
      SERVICE: ({ metadata }) => name(metadata),
      STATE: (service) => conditionOf(service, "Ready")?.reason ?? "New",
      UNITS: ({ status }) => status && `${status.readyReplicas}/${status.desiredReplicas}`,
      LAYOUT: ({ spec }) => spec.layout,
      ENDPOINT: ({ status }) => status?.endpoint,
      NOTE: (service) => [conditionOf(service, "Ready")].find((ready) => ready?.status !== "True")?.message,
    }),
    table(
      services.flatMap(({ metadata, status }) => (status?.units ?? []).map((unit) => ({ metadata, unit }))),
      {
        UNIT: ({ metadata, unit }) => `${name(metadata)} ${unit.index}`,
        PHASE: ({ unit }) => unit.phase,
        LAYOUT: ({ unit }) => unit.layout,
        NODES: ({ unit }) => unit.nodes.join(", "),
        NOTE: ({ unit }) => unit.message,
      },
    ),
    table(switches.slice(-recentSwitches), {
      SWITCH: ({ metadata }) => name(metadata),
      UNIT: ({ spec }) => `${spec.service} ${spec.unit}`,
      CHANGE: describeChange,
      PHASE: ({ status }) => status?.phase,
      STRATEGY: ({ status }) => status?.plan?.strategy,
      PAUSE: ({ status }) => (status?.pauseMs === undefined ? undefined : formatDuration(status.pauseMs)),
      MOVED: ({ status }) => (status?.bytesMoved === undefined ? undefined : formatBytes(status.bytesMoved)),
      RECOMPUTED: ({ status }) =>
        status?.tokensRecomputed === undefined ? undefined : formatCount(status.tokensRecomputed, "token"),
      AGE: ({ metadata }) => formatDuration(Math.max(0, nowMs - Date.parse(metadata.creationTimestamp))),
      REASON: ({ status }) => status?.message ?? status?.reason,
      FALLBACK: ({ status }) => status?.fallbackReason,
    }),
    table(jobs, {
      JOB: ({ metadata }) => name(metadata),
      SERVICE: ({ spec }) => spec.service,
      PHASE: ({ status }) => status?.phase,
      PROGRESS: ({ status }) => (status?.samplesTotal === undefined ? undefined : describeProgress(status)),
      NOTE: ({ status }) => status?.message,
    }),
    table(trainingJobs, {
      TRAINING: ({ metadata }) => name(metadata),
      SERVICE: ({ spec }) => spec.service,
      PHASE: ({ status }) => status?.phase,
      STEP: ({ spec, status }) => `${status?.step ?? 0}/${spec.steps}`,
      REWARD: ({ status }) => status?.reward?.toFixed(3),
      NODES: ({ status }) => status?.nodes?.join(", "),
      NOTE: ({ status }) => status?.message ?? status?.activity,
    }),
  ];
  return [...tables, services.length === 0 ? "No services." : ""].filter(Boolean).join("\n\n");
}

const borders = ["top", "bottom"].flatMap((edge) => [edge, `${edge}-mid`, `${edge}-left`, `${edge}-right`]);
const chars = Object.fromEntries(
  [...borders, "left", "left-mid", "mid", "mid-mid", "right", "right-mid", "middle"].map((part) => [part, ""]),
);

/** Lays out a table as kubectl does. A column with nothing in it is left out. */
function table<Row>(rows: Row[], columns: Record<string, (row: Row) => string | number | undefined>): string {
  const shown = Object.entries(columns).filter(([, cell]) => rows.some((row) => cell(row) !== undefined));
  if (shown.length === 0) return "";
  const style = { head: [], border: [], "padding-left": 0, "padding-right": 3 };
  const laidOut = new Table({ head: shown.map(([head]) => head), chars, style });
  laidOut.push(...rows.map((row) => shown.map(([, cell]) => plain(`${cell(row) ?? ""}`))));
  return laidOut.toString().replace(/ +$/gm, "");
}

/** Removes control characters, since anyone who may create a switch writes its reason. */
function plain(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]+/gu, " ");
}

const [home, eraseLine, eraseBelow] = ["\x1b[H", "\x1b[K", "\x1b[J"];
const [stopWrapping, wrap] = ["\x1b[?7l", "\x1b[?7h"];

/** Draws over the last frame, so nothing flickers or scrolls. The last frame stays when the command ends. */
export class FullScreen {
  private text = "";

  constructor(private readonly stream: NodeJS.WriteStream) {
    // What the terminal showed moves up into its history.
    stream.write("\n".repeat(stream.rows));
    stream.on("resize", () => this.show(this.text));
  }

  show(text: string): void {
    this.text = text;
    const [columns, room] = [this.stream.columns || 80, (this.stream.rows || 24) - 1];
    const lines = text.split("\n");
    const fitting =
      lines.length > room ? [...lines.slice(0, room - 1), `… ${lines.length - room + 1} more lines`] : lines;
    const cut = fitting.map((line) => (line.length < columns ? line : `${line.slice(0, columns - 2)}…`));
    // Wide characters could still overrun a line.
    this.stream.write(
      `${stopWrapping}${home}${cut.map((line) => `${line}${eraseLine}\n`).join("")}${eraseBelow}${wrap}`,
    );
  }
}
