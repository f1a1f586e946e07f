import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import type { V1Container, V1Probe } from "@kubernetes/client-node";

export function portNumber(containers: V1Container[], port: string | number): number | undefined {
  if (typeof port === "number") return port;
  return containers.flatMap(({ ports }) => ports ?? []).find(({ name }) => name === port)?.containerPort;
}

/** A test machine may stall for longer than a probe's timeout, so only a refusal counts as a failure. */
const patienceMs = 60_000;

async function passes({ httpGet, tcpSocket }: V1Probe, container: V1Container, address: string): Promise<boolean> {
  const port = portNumber([container], (httpGet ?? tcpSocket)?.port ?? "");
  if (!port) return false;
  try {
    if (httpGet) {
      const url = `http://${address}:${port}${httpGet.path ?? "/"}`;
      const response = await fetch(url, { signal: AbortSignal.timeout(patienceMs) });
      await response.arrayBuffer();
      return response.ok;
    }
    const socket = connect(port, address);
    await once(socket, "connect");
    socket.destroy();
    return true;
  } catch {
    return false;
  }
}

/** Yields true at each success, and false at each failure from the threshold on. */
export async function* verdicts(
  probe: V1Probe,
  container: V1Container,
  address: string,
  signal: AbortSignal,
): AsyncGenerator<boolean> {
  const periodMs = (probe.periodSeconds ?? 10) * 1000;
  let passedAtMs = Date.now() + (probe.initialDelaySeconds ?? 0) * 1000;
  while (!signal.aborted) {
    const passed = await passes(probe, container, address);
    if (signal.aborted) return;
    if (passed) passedAtMs = Date.now();
    if (passed || Date.now() - passedAtMs >= periodMs * (probe.failureThreshold ?? 3)) yield passed;
    // A failing probe is repeated early, so that a test does not wait a period to see a container come up.
    await delay(passed ? periodMs : 250, undefined, { signal }).catch(() => {});
  }
}
