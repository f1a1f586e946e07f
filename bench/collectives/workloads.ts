import { range } from "../../src/support/collections.js";
import { median } from "../support/statistics.js";

/** One side of a connection between two threads or processes. */
export interface Pipe {
  send(data: Uint8Array): Promise<unknown>;
  receive(into: Uint8Array): Promise<unknown>;
}

export interface Workload {
  /** `echo`: there and back. `stream`: one way. `exchange`: both ways at once. */
  kind: "echo" | "stream" | "exchange";
  bytes: number;
  rounds: number;
}

/** Both sides play the same workload. The leader's result is the median of a round, in seconds. */
export async function play(pipe: Pipe, { kind, bytes, rounds }: Workload, leads: boolean): Promise<number> {
  // Filled, because the first touch of a page costs more than sending it.
  const touched = (): Uint8Array => new Uint8Array(new SharedArrayBuffer(bytes)).fill(1);
  const [source, target, receipt] = [touched(), touched(), new Uint8Array(1)];
  const round = async (): Promise<void> => {
    if (kind === "echo" && leads) {
      await Promise.all([pipe.receive(target), pipe.send(source)]);
    } else if (kind === "echo") {
      await pipe.receive(target);
      await pipe.send(source);
    } else {
      const both = kind === "exchange";
      await Promise.all([(both || leads) && pipe.send(source), (both || !leads) && pipe.receive(target)]);
      await Promise.all([pipe.receive(receipt), pipe.send(receipt)]);
    }
  };
  const seconds: number[] = [];
  for (const _ of range(rounds)) {
    const start = performance.now();
    await round();
    seconds.push((performance.now() - start) / 1000);
  }
  return median(seconds);
}
