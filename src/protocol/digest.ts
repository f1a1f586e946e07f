import type { Layout, Strategy } from "./unit.js";

/**
 * What the operator tells a service's gateways of its resources, for the live view. Fields are copied one by one,
 * and status messages are left out, since those may quote a prompt or an engine's log.
 */
export interface Digest {
  engine: string;
  /** `auto`, or the layout that the spec pins. */
  layout: string;
  accelerator?: string;
  devicesPerNode?: number;
  /** The reason of the Ready condition. */
  state: string;
  ready: boolean;
  units: UnitDigest[];
  /** These three lists have the latest first. */
  switches: SwitchDigest[];
  rollouts: RolloutDigest[];
  trainings: TrainingDigest[];
}

export interface UnitDigest {
  index: number;
  phase: string;
}

export interface SwitchDigest {
  name: string;
  unit: number;
  phase: string;
  from?: Layout;
  to: Layout;
  /** The unit's size before and after, if it changes. */
  nodes?: [from: number, to: number];
  strategy?: Strategy;
  reason?: string;
  /** When it finished, or else when it was asked for. */
  atMs: number;
  seconds?: number;
  pauseMs?: number;
  bytesMoved?: number;
  requestsMoved?: number;
  tokensRecomputed?: number;
}

export interface RolloutDigest {
  name: string;
  phase: string;
  samplesDone?: number;
  samplesTotal?: number;
  tokens?: number;
  seconds?: number;
  secondsLeft?: number;
}

export interface TrainingDigest {
  name: string;
  phase: string;
  activity?: string;
  step: number;
  steps: number;
  rewards: [step: number, reward: number][];
}
