import type { LayoutSwitchStatus } from "../../src/api/layout-switch.js";
import { at } from "../../src/support/collections.js";
import { formatBytes, formatDuration } from "../../src/support/format.js";
import { measureBareTcp } from "../collectives/measure.js";
import { LocalService } from "../support/local-service.js";
import { median, repeated } from "../support/statistics.js";
import type { Result, Setting } from "./result.js";
import { gapsAround } from "./streams.js";

const batch = 32;

interface Conversion {
  ms: number;
  betweenNodes: number;
  received: number;
}

/** Switches from `ep` to `tp` on nodes of 2 devices, timed as their user sees them. */
export async function switches({ modelPath, folder, repeats }: Setting): Promise<Result[]> {
  const spec = { model: { path: modelPath }, layout: "ep" };
  const onNodes = <T>(nodes: number, use: (service: LocalService) => Promise<T>): Promise<T> =>
    LocalService.with({ folder, nodes, devices: 2, spec }, use);
  const [two, gaps] = await onNodes(2, async (service) => [
    await convert(service, repeats),
    await interruptions(service, repeats),
  ]);
  const exchange = { kind: "exchange", bytes: Math.round(two.betweenNodes / 2), rounds: 1 + 2 * repeats } as const;
  const bareMs = 1000 * at(await measureBareTcp([exchange]), 0);
  const four = await onNodes(4, (service) => convert(service, repeats));
  return [
    {
      measure: "ep→tp in place, speed against bare TCP",
      ratio: bareMs / two.ms,
      goal: { atLeast: 0.8 },
      detail:
        `${formatDuration(two.ms)} for ${formatBytes(two.betweenNodes)} between nodes and ` +
        `${formatBytes(two.received - two.betweenNodes)} within them; TCP takes ${formatDuration(bareMs)} for the first`,
    },
    ...gaps,
    {
      measure: "Switch time per byte received, on 4 nodes against 2",
      ratio: four.ms / four.received / (two.ms / two.received),
      goal: { atMost: 1 },
      detail: `${formatDuration(four.ms)} for ${formatBytes(four.received)} on 4 nodes`,
    },
  ];
}

async function convert(service: LocalService, repeats: number): Promise<Conversion> {
  const there = await repeated(repeats + 2, async (): Promise<LayoutSwitchStatus> => {
    const status = await service.switch({ to: "tp", strategy: "inPlace" });
    await service.switch({ to: "ep", strategy: "inPlace" });
    return status;
  });
  const { weightBytesBetweenNodes: betweenNodes = 0, bytesMoved: received = 0 } = at(there, 0);
  return { ms: 1000 * median(there.map(({ seconds = 0 }) => seconds)), betweenNodes, received };
}

async function interruptions(service: LocalService, repeats: number): Promise<Result[]> {
  const gapsOf = async (event: (turn: number) => Promise<unknown>): Promise<[number, number]> => {
    const runs = await repeated(repeats, async (turn) => {
      const { stepMs, longestMs } = await gapsAround(service, batch, [() => event(turn)]);
      await service.change({ layout: "ep" });
      await service.switch({ to: "ep" });
      return { stepMs, longestMs: at(longestMs, 0) };
    });
    return [median(runs.map(({ stepMs }) => stepMs)), median(runs.map(({ longestMs }) => longestMs))];
  };
  const [stepMs, gapMs] = await gapsOf(() => service.switch({ to: "tp", strategy: "overlapped" }));
  // Any change of the engine's settings replaces the pods, which then start in the new layout.
  const [, restartMs] = await gapsOf((turn) =>
    service.change({ layout: "tp", builtin: { maxBatchTokens: 513 + turn } }),
  );
  return [
    {
      measure: "The longest gap in an overlapped switch, in decode steps",
      ratio: gapMs / stepMs,
      goal: { atMost: 3 },
      detail: `${formatDuration(gapMs)}; a step of ${batch} streams takes ${formatDuration(stepMs)}`,
    },
    {
      measure: "The gap of a restart and replay, against that gap",
      ratio: restartMs / gapMs,
      goal: { atLeast: 20 },
      detail: `a restart stops them for ${formatDuration(restartMs)}`,
    },
  ];
}
