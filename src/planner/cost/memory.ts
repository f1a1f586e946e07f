import { sumOf } from "../../support/collections.js";
import type { Mixer } from "../shape/shape.js";
import type { Deployment } from "./deployment.js";

/** The part of an accelerator's memory left after activations, graphs and communication buffers. */
const usableFraction = 0.9;

/** Recurrent states are kept in float32. */
export const stateBytes = 4;

export function usableBytes({ accelerator }: Deployment): number {
  return accelerator.memoryBytes * (accelerator.family === "cpu" ? 1 : usableFraction);
}

/** Attention weights on one device. */
export function mixerParams({ shape, slices }: Deployment): number {
  return sumOf(shape.mixers, (m) => m.layers * (m.unslicedParams + (m.params - m.unslicedParams) / slices));
}

/** Routed experts' weights on the fullest device. */
export function expertBytes({ shape: { experts }, expertRanks, slices, feedForward }: Deployment): number {
  if (!experts) return 0;
  const held = expertRanks > 1 ? Math.ceil(experts.count / expertRanks) : experts.count / slices;
  return experts.layers * held * experts.params * feedForward.bytes;
}

/** All weights on the fullest device. */
export function weightBytes(deployment: Deployment): number {
  const { shape, slices, attention, feedForward, wide } = deployment;
  const embeddings = shape.vocabulary * shape.hidden * (shape.tiedEmbeddings ? 1 : 2);
  return (
    expertBytes(deployment) +
    mixerParams(deployment) * attention.bytes +
    (shape.dense.params / slices) * feedForward.bytes +
    (embeddings / slices + shape.smallParams) * wide.bytes
  );
}

/** A device's share of a sequence's KV heads in one layer. With fewer heads than slices, whole heads are repeated. */
export function kvHeadsHeld({ slices, attentionBy }: Deployment, mixer: Mixer): number {
  return attentionBy === "batch" ? mixer.kvHeads / slices : Math.ceil(mixer.kvHeads / slices);
}

/** What one sequence of this length takes on each device that holds it. */
export function sequenceBytes(deployment: Deployment, tokens: number): number {
  return sumOf(deployment.shape.mixers, (mixer) => {
    const cached = kvHeadsHeld(deployment, mixer) * mixer.kvWidth * Math.min(tokens, mixer.window);
    const state = (mixer.state * stateBytes) / deployment.slices;
    return mixer.layers * ((cached + mixer.indexWidth * tokens) * deployment.kvBytes + state);
  });
}

/** Sequences of this length that the whole unit's KV cache holds; a fraction counts. */
export function sequenceCapacity(deployment: Deployment, tokens: number): number {
  const free = Math.max(0, usableBytes(deployment) - weightBytes(deployment));
  return (deployment.copies * deployment.lanes * free) / sequenceBytes(deployment, tokens);
}

/** Whether the weights fit, and one sequence of this length beside them. Only `cp` can spread a sequence. */
export function holdsSequence(deployment: Deployment, tokens: number): boolean {
  const places = deployment.layout === "cp" ? 1 : deployment.copies * deployment.lanes;
  return sequenceCapacity(deployment, tokens) >= places;
}
