import { InputError } from "../support/errors.js";

/** A device's peak figures. Arithmetic is dense, and link speeds are per device and in one direction. */
export interface Accelerator {
  name: string;
  /** Accelerators of one family share their efficiency constants. */
  family: "ampere" | "hopper" | "blackwell" | "cdna3" | "tpu" | "cpu";
  memoryBytes: number;
  memoryBytesPerSecond: number;
  /** A precision with no entry is widened, and computed at the `bf16` rate. */
  flops: { bf16: number; fp8?: number; fp4?: number };
  linkBytesPerSecond: number;
  networkBytesPerSecond: number;
  devicesPerNode: number;
  /** The CPU cores that all ranks share. When ranks outnumber them, they take turns. */
  sharedCores?: number;
  source: string;
}

const GiB = 2 ** 30;
const nvidia = (file: string): string => `NVIDIA's datasheet figures in ai-dynamo/aiconfigurator, systems/${file}.yaml`;

const hopper = {
  family: "hopper",
  flops: { bf16: 989e12, fp8: 1978e12 },
  linkBytesPerSecond: 450e9,
  networkBytesPerSecond: 50e9,
  devicesPerNode: 8,
} as const;

const blackwell = {
  family: "blackwell",
  linkBytesPerSecond: 900e9,
  networkBytesPerSecond: 100e9,
  devicesPerNode: 8,
} as const;

export const acceleratorCatalogue: readonly Accelerator[] = [
  {
    name: "A100",
    family: "ampere",
    memoryBytes: 80 * GiB,
    memoryBytesPerSecond: 2.039e12,
    flops: { bf16: 312e12 },
    linkBytesPerSecond: 300e9,
    networkBytesPerSecond: 25e9,
    devicesPerNode: 8,
    source: nvidia("a100_sxm"),
  },
  { ...hopper, name: "H100", memoryBytes: 80 * GiB, memoryBytesPerSecond: 3.35e12, source: nvidia("h100_sxm") },
  { ...hopper, name: "H200", memoryBytes: 141 * GiB, memoryBytesPerSecond: 4.8e12, source: nvidia("h200_sxm") },
  {
    ...blackwell,
    name: "B200",
    memoryBytes: 180 * GiB,
    memoryBytesPerSecond: 7.7e12,
    flops: { bf16: 2250e12, fp8: 4500e12, fp4: 9000e12 },
    networkBytesPerSecond: 50e9,
    source: `${nvidia("b200_sxm")}; a 400 Gb/s port for each GPU, as in NVIDIA's DGX B200 user guide`,
  },
  {
    ...blackwell,
    name: "B300",
    memoryBytes: 268.6 * GiB,
    memoryBytesPerSecond: 7.75e12,
    flops: { bf16: 2250e12, fp8: 4500e12, fp4: 14_000e12 },
    source: nvidia("b300_sxm"),
  },
  {
    ...blackwell,
    name: "GB200",
    memoryBytes: 185 * GiB,
    memoryBytesPerSecond: 8e12,
    flops: { bf16: 2500e12, fp8: 5000e12, fp4: 10_000e12 },
    networkBytesPerSecond: 900e9,
    devicesPerNode: 4,
    source: `${nvidia("gb200")}; nodes within one rack`,
  },
  {
    name: "MI300X",
    family: "cdna3",
    memoryBytes: 192 * GiB,
    memoryBytesPerSecond: 5.3e12,
    flops: { bf16: 1307.4e12, fp8: 2614.9e12 },
    linkBytesPerSecond: 448e9,
    networkBytesPerSecond: 50e9,
    devicesPerNode: 8,
    source:
      "AMD's figures in alpharomercoma/MI300X-vs-H200; seven 64 GB/s links; a 400 Gb/s port for each GPU, as in Azure's ND MI300X v5",
  },
  {
    name: "TPUv4",
    family: "tpu",
    memoryBytes: 32 * GiB,
    memoryBytesPerSecond: 1.2e12,
    flops: { bf16: 275e12 },
    linkBytesPerSecond: 270e9,
    networkBytesPerSecond: 270e9,
    devicesPerNode: 64,
    source: "Pope et al., Efficiently Scaling Transformer Inference, section 4; a node is one slice of the torus",
  },
];

/** A typical CPU core, for when this machine cannot be measured. Its links are shared memory and loopback TCP. */
export const typicalCpu: Accelerator = {
  name: "cpu",
  family: "cpu",
  memoryBytes: Number.POSITIVE_INFINITY,
  memoryBytesPerSecond: 15e9,
  flops: { bf16: 60e9 },
  linkBytesPerSecond: 8e9,
  networkBytesPerSecond: 1.5e9,
  devicesPerNode: 2,
  source: "round figures for a core with AVX-512",
};

/** Case, punctuation, the vendor and "SXM" are ignored, so `h200_sxm` and `TPU v4` are found. */
export function findAccelerator(name: string): Accelerator | undefined {
  const plain = (text: string): string => text.toLowerCase().replace(/nvidia|amd|sxm\d?|[^a-z0-9]/g, "");
  return acceleratorCatalogue.find((accelerator) => plain(accelerator.name) === plain(name));
}

export function acceleratorNamed(name: string): Accelerator {
  const found = findAccelerator(name);
  if (found) return found;
  const names = acceleratorCatalogue.map((accelerator) => accelerator.name).join(", ");
  throw new InputError(`there is no accelerator "${name}"; choose from ${names} or cpu`);
}
