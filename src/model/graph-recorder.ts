import type { KernelProgram, Kernels } from "../kernels/index.js";

type Piece = () => Promise<unknown> | undefined;

/** A pass that can run again over the same memory. Its `result` points into that memory. */
export interface RecordedGraph<Result> {
  result: Result;
  replay(): Promise<void>;
}

const taped = [
  ...(["matmul", "feedForward", "mixture", "route", "rmsNorm", "rotary", "writePages", "attention"] as const),
  ...(["mergeAttention", "gather", "add", "clear", "scatterAdd", "copy"] as const),
];

/**
 * Records a forward pass, as CUDA graphs do. Weights stream through the caches and push out the code and objects of
 * whatever runs between two kernels, so at small batches the JavaScript of a layer costs more than its arithmetic.
 * A recording makes the same kernel calls with none of it. Anything else that reads or writes activations must run
 * inside `host`.
 */
export class GraphRecorder {
  readonly kernels: Kernels;
  /** Present while recording, outside `host`. */
  private pieces: Piece[] | undefined;
  private program: KernelProgram | undefined;

  constructor(private readonly direct: Kernels) {
    const through = (name: (typeof taped)[number]): [string, (...args: unknown[]) => void] => [
      name,
      (...args) => this.call(() => Reflect.apply(direct[name], direct, args)),
    ];
    this.kernels = { ...direct, ...Object.fromEntries(taped.map(through)) };
  }

  /** Runs `work`, which a recording then runs again whole. */
  eager(work: () => void): void {
    const pieces = this.suspendFor(() => void work());
    work();
    this.pieces = pieces;
  }

  /** The same for work that may have to wait. No kernel may be called until it has ended. */
  async eagerAsync(work: Piece): Promise<void> {
    const pieces = this.suspendFor(work);
    await work();
    this.pieces = pieces;
  }

  async record<Result>(pass: () => Promise<Result>): Promise<RecordedGraph<Result>> {
    const pieces: Piece[] = [];
    this.pieces = pieces;
    const result = await pass().finally(() => {
      this.pieces = this.program = undefined;
    });
    return {
      result,
      async replay(): Promise<void> {
        for (const piece of pieces) {
          const pending = piece();
          if (pending) await pending;
        }
      },
    };
  }

  private suspendFor(work: Piece): Piece[] | undefined {
    const { pieces } = this;
    pieces?.push(work);
    this.pieces = this.program = undefined;
    return pieces;
  }

  private call(kernel: () => void): void {
    if (!this.pieces) {
      kernel();
      return;
    }
    if (!this.program) {
      const program = this.direct.program();
      this.pieces.push(() => void program.play());
      this.program = program;
    }
    this.program.add(kernel);
  }
}
