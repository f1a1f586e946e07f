import { z } from "zod";
import { parseWithSchema } from "../../../../model/loader/folder.js";
import { InputError } from "../../../../support/errors.js";
import { topologicalOrder } from "./downsets.js";
import type { LayerOption, PiperLayer, PiperLimits } from "./problem.js";

const maxLayers = 2000;
const amount = z.number().min(0);
const syncSchema = z.record(z.string(), amount).default({});

const optionSchema = z.object({
  id: z.string().default("vanilla"),
  timePerSample: amount,
  parameterSize: amount,
  memoryUsageA: amount,
  memoryUsageB: amount,
  syncTimeFw: syncSchema,
  syncTimeBw: syncSchema,
});

/** The input format of msr-fiddle/piper. Its `syncTime` fields are bytes. */
const profileSchema = z.object({
  maxDevices: z.int().min(1).optional(),
  maxMemoryPerDevice: z.number().positive().optional(),
  mbsInBatch: z.int().min(1).optional(),
  bandwidth: z.number().positive().optional(),
  nodes: z
    .array(z.object({ id: z.int(), TMPCs: z.record(z.string().regex(/^[1-9]\d*$/), z.array(optionSchema)) }))
    .min(1)
    .max(maxLayers),
  edges: z.array(z.object({ sourceId: z.int(), destId: z.int(), communicationCost: amount })),
});

interface PiperProfile {
  layers: PiperLayer[];
  /** The file's id of each layer. */
  ids: number[];
  limits: Partial<PiperLimits>;
}

export function parsePiperProfile(json: unknown, source: string): PiperProfile {
  const { nodes, edges, ...file } = parseWithSchema(json, profileSchema, source);
  const ids = nodes.map(({ id }) => id);
  const indices = new Map(ids.map((id, index) => [id, index]));
  const repeated = ids.find((id, index) => indices.get(id) !== index);
  if (repeated !== undefined) throw new InputError(`${source}: two nodes have the id ${repeated}`);
  const indexOf = (id: number): number => {
    const index = indices.get(id);
    if (index === undefined) throw new InputError(`${source}: an edge names node ${id}, which is not among the nodes`);
    return index;
  };
  const optionOf = (option: z.output<typeof optionSchema>): LayerOption => ({
    name: option.id,
    seconds: option.timePerSample,
    parameterBytes: option.parameterSize,
    stashBytes: option.memoryUsageA,
    fixedBytes: option.memoryUsageB,
    shardedBytes: 0,
    syncBytes: new Map(
      Object.entries({ ...option.syncTimeFw, ...option.syncTimeBw }).map(([id, bytes]) => [indexOf(Number(id)), bytes]),
    ),
  });

  const layers = nodes.map(({ id, TMPCs }) => {
    const offered = Object.entries(TMPCs).filter(([, options]) => options.length > 0);
    if (offered.length === 0) throw new InputError(`${source}: node ${id} has no TMPC, so there is no way to run it`);
    const options = new Map(offered.map(([degree, list]) => [Number(degree), list.map(optionOf)]));
    return { options, predecessors: new Map<number, number>(), successors: new Map<number, number>() };
  });
  for (const { sourceId, destId, communicationCost } of edges) {
    const [from, to] = [indexOf(sourceId), indexOf(destId)];
    const bytes = communicationCost + (layers[from]?.successors.get(to) ?? 0);
    layers[from]?.successors.set(to, bytes);
    layers[to]?.predecessors.set(from, bytes);
  }
  const ordered = new Set(topologicalOrder(layers));
  const stuck = ids.find((_, index) => !ordered.has(index));
  if (stuck !== undefined) throw new InputError(`${source}: the edges form a cycle, at or before node ${stuck}`);

  const { maxDevices: devices, maxMemoryPerDevice: memoryBytes, mbsInBatch: microBatches, bandwidth } = file;
  return { layers, ids, limits: { devices, memoryBytes, microBatches, bytesPerSecond: bandwidth } };
}
