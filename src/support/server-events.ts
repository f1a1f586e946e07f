import { createInterface } from "node:readline";

/** The JSON events of a reply in OpenAI's streaming format. Throws if it ends before its `[DONE]`. */
export async function* serverEvents(input: NodeJS.ReadableStream): AsyncGenerator<unknown> {
  const prefix = "data: ";
  for await (const line of createInterface({ input })) {
    if (line === `${prefix}[DONE]`) return;
    if (line.startsWith(prefix)) yield JSON.parse(line.slice(prefix.length));
  }
  throw new Error("the stream broke off");
}
