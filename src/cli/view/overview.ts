import Table from "cli-table3";
import type { GPUPool } from "../../api/gpu-pool.js";
import type { LayoutSwitch } from "../../api/layout-switch.js";
import { conditionOf } from "../../api/meta.js";
import type { MoEService } from "../../api/moe-service.js";
import type { RolloutJob } from "../../api/rollout-job.js";
import type { TrainingJob } from "../../api/training-job.js";
import { keyText, type ObjectKey } from "../../kube/objects.js";
import { bytes, count, duration } from "../../support/words.js";
import { change, progress } from "./words.js";

const recentSwitches = 10;

export interface Overview {
  pools: GPUPool[];
  services: MoEService[];
  /** Oldest first. */
  switches: LayoutSwitch[];
  jobs: RolloutJob[];
  trainingJobs: TrainingJob[];
}

/** Each object as its name, the spec's fields that say what it is about, and its status. */
export function overviewJson({ pools, services, switches, jobs, trainingJobs }: Overview): object {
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

export function overviewText({ pools, services, switches, jobs, trainingJobs }: Overview, nowMs: number): string {
  const mixed = new Set([...services, ...jobs].map(({ metadata }) => metadata.namespace)).size > 1;
  const name = (key: ObjectKey): string => (mixed ? keyText(key) : key.name);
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
      CHANGE: change,
      PHASE: ({ status }) => status?.phase,
      STRATEGY: ({ status }) => status?.plan?.strategy,
      PAUSE: ({ status }) => (status?.pauseMs === undefined ? undefined : duration(status.pauseMs)),
      MOVED: ({ status }) => (status?.bytesMoved === undefined ? undefined : bytes(status.bytesMoved)),
      RECOMPUTED: ({ status }) =>
        status?.tokensRecomputed === undefined ? undefined : count(status.tokensRecomputed, "token"),
      AGE: ({ metadata }) => duration(Math.max(0, nowMs - Date.parse(metadata.creationTimestamp))),
      REASON: ({ status }) => status?.message ?? status?.reason,
      FALLBACK: ({ status }) => status?.fallbackReason,
    }),
    table(jobs, {
      JOB: ({ metadata }) => name(metadata),
      SERVICE: ({ spec }) => spec.service,
      PHASE: ({ status }) => status?.phase,
      PROGRESS: ({ status }) => (status?.samplesTotal === undefined ? undefined : progress(status)),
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

/** Laid out as kubectl does. A column with nothing in it is left out. */
function table<Row>(rows: Row[], columns: Record<string, (row: Row) => string | number | undefined>): string {
  const shown = Object.entries(columns).filter(([, cell]) => rows.some((row) => cell(row) !== undefined));
  if (shown.length === 0) return "";
  const style = { head: [], border: [], "padding-left": 0, "padding-right": 3 };
  const laidOut = new Table({ head: shown.map(([head]) => head), chars, style });
  laidOut.push(...rows.map((row) => shown.map(([, cell]) => plain(`${cell(row) ?? ""}`))));
  return laidOut.toString().replace(/ +$/gm, "");
}

/** One line with nothing for a terminal to obey, since anyone who may create a switch writes its reason. */
function plain(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]+/gu, " ");
}
