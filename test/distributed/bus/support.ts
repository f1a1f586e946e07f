import { onTestFinished } from "vitest";
import { connectBus } from "../../../src/distributed/bus/bus.js";
import type { Bus } from "../../../src/protocol/bus.js";

export async function openBus(...args: Parameters<typeof connectBus>) {
  const bus = await connectBus(...args);
  onTestFinished(() => bus.close());
  return bus;
}

/** A list that grows with every message on `subject`. */
export async function collect(bus: Bus, subject: string) {
  const heard: unknown[] = [];
  bus.subscribe(subject, (message) => heard.push(message));
  await bus.flush();
  return heard;
}
