import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import { createInterface } from "node:readline";
import { codeOf, InputError, messageOf } from "./errors.js";

/** A rollout opens thousands of connections at once, and each that does not fit waits a second to try again. */
const backlog = 8192;

/** Starts listening and returns the port, which the system picks when `port` is 0. */
export async function listen(server: Server, host: string, port: number): Promise<number> {
  try {
    await once(server.listen({ port, host, backlog }), "listening");
  } catch (error) {
    const cause = codeOf(error) === "EADDRINUSE" ? "the port is already in use" : messageOf(error);
    throw new InputError(`cannot listen on ${host}:${port}: ${cause}`);
  }
  return (server.address() as AddressInfo).port;
}

/** The JSON events of a reply in OpenAI's streaming format. Throws if it ends before its `[DONE]`. */
export async function* readServerSentEvents(input: NodeJS.ReadableStream): AsyncGenerator<unknown> {
  const prefix = "data: ";
  for await (const line of createInterface({ input })) {
    if (line === `${prefix}[DONE]`) return;
    if (line.startsWith(prefix)) yield JSON.parse(line.slice(prefix.length));
  }
  throw new Error("the stream broke off");
}
