import { typicalCpu } from "../../planner/accelerators.js";
import { deploy, type ServingPlatform } from "../../planner/cost/deployment.js";
import { kvRoomBytes } from "../../planner/cost/memory.js";
import type { ModelShape } from "../../planner/shape/shape.js";
import { messageOf } from "../../support/errors.js";
import { formatGibibytes } from "../../support/format.js";
import type { DriverConfig } from "./adapters/adapter.js";
import { readModelShape } from "./model-summary.js";

/** The KV cache of `tp` on a CPU pool that does not state its memory. */
const cpuKvBytes = 2 ** 30;

/** A node as the planner's memory model sees it. A driver knows a device's size at most, and needs no speeds. */
export function platformOf({ settings, devices }: DriverConfig, shape: ModelShape): ServingPlatform {
  const family = ({ cpu: "cpu", rocm: "cdna3", cuda: "hopper", other: "hopper" } as const)[settings.platform];
  return {
    shape,
    accelerator: { ...typicalCpu, family, memoryBytes: settings.deviceBytes ?? Number.POSITIVE_INFINITY },
    devicesPerNode: devices,
    engine: settings.name,
    switchStrategy: settings.strategy,
    engineArgs: settings.args,
    layoutArgs: settings.layoutArgs,
  };
}

/** Under `reshard`, the KV cache of `tp` in the buffer that the two servers share on a device. */
export function reshardKvBytes(config: DriverConfig, nodes: number): number {
  const { deviceBytes, platform } = config.settings;
  const tp = deploy({ ...platformOf(config, shapeAt(config)), switchStrategy: "reshard" }, "tp", nodes);
  if (deviceBytes === undefined) {
    if (platform === "cpu") return cpuKvBytes;
    throw new Error("reshard needs to know the size of a device; set the pool's memoryPerDevice");
  }
  const kvBytes = Math.floor(kvRoomBytes(tp));
  if (kvBytes > 0) return kvBytes;
  throw new Error(
    `the servers of ep and tp need ${formatGibibytes(-kvBytes)} more than a device's ${formatGibibytes(deviceBytes)} before any KV cache; use more or larger devices on a node, or another switchStrategy`,
  );
}

function shapeAt({ model, modelPath }: DriverConfig): ModelShape {
  try {
    return model.shape ?? readModelShape(modelPath);
  } catch (error) {
    throw new Error(`reshard cannot work out the model's memory, since ${messageOf(error)}`);
  }
}
