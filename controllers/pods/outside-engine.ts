import type { V1Container, V1PodSpec } from "@kubernetes/client-node";
import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import { startTimeoutMs } from "../../src/api/outside-engine.js";
import { quantityValue } from "../../src/api/values.js";
import { findAccelerator } from "../../src/planner/catalogue.js";
import {
  installedCommand,
  type OutsideSettings,
  outsideStrategies,
  releases,
} from "../../src/protocol/outside-settings.js";
import { at } from "../../src/support/collections.js";
import type { Platform } from "../platform.js";
import { moeshiftContainer } from "./template.js";

const platforms: Record<string, OutsideSettings["platform"]> = {
  cpu: "cpu",
  "amd.com/gpu": "rocm",
  "nvidia.com/gpu": "cuda",
};

const agentMount = { name: "moeshift", mountPath: "/opt/moeshift" };
const homeMount = { name: "engine-home", mountPath: "/home/engine" };

export function outsideSettings(
  name: OutsideSettings["name"],
  spec: MoEServiceSpec,
  pool: GPUPool,
): Partial<OutsideSettings> & Pick<OutsideSettings, "name"> {
  return {
    name,
    args: spec.engineArgs,
    layoutArgs: spec.layoutArgs,
    platform: platformOf(pool),
    strategy: outsideStrategies.find((strategy) => strategy === spec.switchStrategy),
    ...(spec.switchStrategy === "reshard" && { deviceBytes: deviceBytesOf(pool) }),
    startTimeoutMs: startTimeoutMs(spec),
  };
}

/** A pool may count its devices under any name, so it is first of all the accelerator that says what they are. */
function platformOf({ spec }: GPUPool): OutsideSettings["platform"] {
  if (/^(amd|radeon|instinct)/i.test(spec.accelerator) || spec.deviceResource?.startsWith("amd.com/")) return "rocm";
  return platforms[deviceResourceOf({ ...spec, deviceResource: undefined })] ?? "other";
}

/** Each engine publishes an image for each kind of device. */
function stockImage(engine: OutsideSettings["name"], pool: GPUPool): string {
  const platform = platformOf(pool);
  if (engine === "vllm") {
    const name = { cuda: "vllm-openai", rocm: "vllm-openai-rocm", cpu: "vllm-openai-cpu", other: "vllm-tpu" }[platform];
    return `vllm/${name}:v${releases.vllm}`;
  }
  const rocm = `-rocm10-${/MI35\d/i.test(pool.spec.accelerator) ? "mi35x" : "mi30x"}`;
  return `lmsysorg/sglang:v${releases.sglang}${{ cuda: "", rocm, cpu: "-xeon", other: "" }[platform]}`;
}

function deviceBytesOf({ spec: { memoryPerDevice, accelerator } }: GPUPool): number | undefined {
  return memoryPerDevice ? quantityValue(memoryPerDevice) : findAccelerator(accelerator)?.memoryBytes;
}

/** Moves the agent into the engine's own image, where an init container puts it. Local mode has no images. */
export function inEngineImage(
  platform: Platform,
  { engine, image }: MoEServiceSpec,
  pool: GPUPool,
  pod: V1PodSpec,
): V1PodSpec {
  if (engine === "builtin" || !platform.image.image) return pod;
  const install: V1Container = {
    ...moeshiftContainer(platform, "install-agent", ["install-agent", agentMount.mountPath]),
    volumeMounts: [agentMount],
  };
  const agent = at(pod.containers, 0);
  // The pod's user is not in the image's /etc/passwd, and the engines need a name and a home for their compiled kernels.
  const user = [
    { name: "HOME", value: homeMount.mountPath },
    { name: "USER", value: "moeshift" },
  ].filter(({ name }) => !agent.env?.some((variable) => variable.name === name));
  return {
    ...pod,
    // This makes the pause container process 1, and it reaps the workers that a dead engine leaves.
    shareProcessNamespace: true,
    initContainers: [install, ...(pod.initContainers ?? [])],
    containers: [
      {
        ...agent,
        image: image ?? stockImage(engine, pool),
        imagePullPolicy: undefined,
        command: installedCommand(agentMount.mountPath),
        env: [...user, ...(agent.env ?? [])],
        volumeMounts: [...(agent.volumeMounts ?? []), { ...agentMount, readOnly: true }, homeMount],
      },
    ],
    volumes: [...(pod.volumes ?? []), ...[agentMount, homeMount].map(({ name }) => ({ name, emptyDir: {} }))],
  };
}
