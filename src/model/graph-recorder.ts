import type { KernelProgram, Kernels } from "../kernels/index.js";

type Segment = () => Promise<unknown> | undefined;

/** A forward pass that can be replayed over the same buffers. Its `result` points into those buffers. */
export interface RecordedGraph<Result> {
  result: Result;
  replay(): Promise<void>;
}

const recordedKernels = [
  ...(["matmul", "feedForward", "mixture", "route", "rmsNorm", "rotary", "writePages", "attention"] as const),
  ...(["mergeAttention", "gather", "add", "clear", "scatterAdd", "copy"] as const),
];

/**
 * Records a forward pass for replay, as vLLM's piecewise CUDA graphs do. Weights stream through the CPU's caches and
 * evict the code and objects of whatever runs between two kernels, so at small batches a layer's JavaScript costs more
 * than its arithmetic. A graph makes the same kernel calls without that JavaScript. Any other code that reads or writes
 * activations must run inside `eager`.
 */
export class GraphRecorder {
  readonly kernels: Kernels;
  /** The graph so far. It is set only while recording, and not inside `eager`. */
  private segments: Segment[] | undefined;
  private program: KernelProgram | undefined;

  constructor(private readonly direct: Kernels) {
    const through = (name: (typeof recordedKernels)[number]): [string, (...args: unknown[]) => void] => [
      name,
      (...args) => this.call(() => Reflect.apply(direct[name], direct, args)),
    ];
    this.kernels = { ...direct, ...Object.fromEntries(recordedKernels.map(through)) };
  }

  /** Runs `work` now, and again on each replay. The kernels that it calls are not recorded. */
  eager(work: () => void): void {
    const segments = this.suspendFor(() => void work());
    work();
    this.segments = segments;
  }

  /** As `eager`, for work that may have to wait. No kernel may be called until it has ended. */
  async eagerAsync(work: Segment): Promise<void> {
    const segments = this.suspendFor(work);
    await work();
    this.segments = segments;
  }

  async record<Result>(pass: () => Promise<Result>): Promise<RecordedGraph<Result>> {
    const segments: Segment[] = [];
    this.segments = segments;
    const result = await pass().finally(() => {
      this.segments = this.program = undefined;
    });
    return {
      result,
      async replay(): Promise<void> {
        for (const segment of segments) {
          const pending = segment();
          if (pending) await pending;
        }
      },
    };
  }

  private suspendFor(work: Segment): Segment[] | undefined {
    const { segments } = this;
    segments?.push(work);
    this.segments = this.program = undefined;
    return segments;
  }

  private call(kernel: () => void): void {
    if (!this.segments) {
      kernel();
      return;
    }
    if (!this.program) {
      const program = this.direct.program();
      this.segments.push(() => void program.play());
      this.program = program;
    }
    this.program.add(kernel);
  }
}
