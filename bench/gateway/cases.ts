export interface Case {
  title: string;
  /** The built-in engine on the generated 1.1 GB model, or a stand-in that computes nothing. */
  engine: "builtin" | "stand-in";
  streams: number;
  tokens: number;
  /** Of the stand-in: the time between a stream's tokens, and how many streams get theirs at one instant. */
  pace?: { stepMs: number; batch: number };
}

const standIn = { engine: "stand-in", streams: 1000 } as const;

export const cases = {
  engine: { title: "Built-in engine", engine: "builtin", streams: 32, tokens: 32 },
  "engine-1000": { title: "Built-in engine", engine: "builtin", streams: 1000, tokens: 3 },
  spread: { title: "Stand-in: 50 tokens every 5 ms", ...standIn, tokens: 20, pace: { stepMs: 100, batch: 50 } },
  burst: { title: "Stand-in: 1,000 tokens every 100 ms", ...standIn, tokens: 20, pace: { stepMs: 100, batch: 1000 } },
  flood: { title: "Stand-in: as fast as it can", ...standIn, tokens: 100, pace: { stepMs: 0, batch: 1000 } },
} satisfies Record<string, Case>;
