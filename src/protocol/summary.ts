import type { Layout, Strategy } from "./unit.js";

/**
 * The summary of a service's resources that the operator sends to its gateways for the live view. Fields are copied one
 * by one, and status messages are left out, since those may quote a prompt or an engine's log.
 */
export interface ServiceSummary {
  engine: string;
  /** `auto`, or the layout that the spec pins. */
  layout: string;
  accelerator?: string;
  devicesPerNode?: number;
  /** The reason of the Ready condition. */
  state: string;
  ready: boolean;
  units: { index: number; phase: string }[];
  /** These three lists have the latest first. */
  switches: SwitchSummary[];
  rollouts: RolloutJobSummary[];
  trainings: TrainingJobSummary[];
}

export interface SwitchSummary {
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

export interface RolloutJobSummary {
  name: string;
  phase: string;
  samplesDone?: number;
  samplesTotal?: number;
  tokens?: number;
  seconds?: number;
  secondsLeft?: number;
}

export interface TrainingJobSummary {
  name: string;
  phase: string;
  activity?: string;
  step: number;
  steps: number;
  rewards: [step: number, reward: number][];
}
