import { createServer } from "node:http";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { EventStream } from "../../src/gateway/response-writer.js";
import { listen } from "../../src/support/http.js";
import { seeded } from "../limits/damage.js";
import { ManualClock } from "../support/manual-clock.js";

/** Answers with the events in the path, each list of them in one turn of the event loop. */
async function serve() {
  const clock = new ManualClock();
  const server = createServer(async (request, response) => {
    const stream = new EventStream(response, clock, 2 ** 20);
    const turns: string[][] = JSON.parse(decodeURIComponent(request.url.slice(1)));
    if (turns.length === 0) await clock.advance(10_000);
    for (const events of turns) {
      await nextTurn();
      for (const event of events) stream.send(event);
    }
    stream.end("[DONE]");
  });
  onTestFinished(() => server.close().closeAllConnections());
  return listen(server, "127.0.0.1", 0);
}

const pathOf = (turns: string[][]) => `/${encodeURIComponent(JSON.stringify(turns))}`;
const bodyOf = (turns: string[][]) => [...turns.flat(), "[DONE]"].map((event) => `data: ${event}\n\n`).join("");

function exchange(port: number, requests: string) {
  const socket = connect(port, "127.0.0.1");
  socket.write(requests);
  return text(socket);
}

it("gives each event once and in order, however they fall into turns", async () => {
  const port = await serve();
  const event = fc.string({ unit: fc.constantFrom(..."aé水🚲") });
  const property = fc.asyncProperty(fc.array(fc.array(event, { maxLength: 4 }), { minLength: 1 }), async (turns) => {
    expect(await (await fetch(`http://127.0.0.1:${port}${pathOf(turns)}`)).text()).toBe(bodyOf(turns));
  });
  await fc.assert(property, { ...seeded, numRuns: 50 });
});

it("keeps a silent stream alive with a blank line", async () => {
  expect(await (await fetch(`http://127.0.0.1:${await serve()}${pathOf([])}`)).text()).toBe("\ndata: [DONE]\n\n");
});

it("sends no chunk sizes to a proxy that speaks HTTP/1.0", async () => {
  const turns = [["a", "b"], ["c"], []];
  const reply = await exchange(await serve(), `GET ${pathOf(turns)} HTTP/1.0\r\n\r\n`);
  expect(reply.split("\r\n\r\n")[1]).toBe(bodyOf(turns));
});

it("keeps pipelined answers apart", async () => {
  const first = `GET ${pathOf([["a"], ["b"], []])} HTTP/1.1\r\nHost: x\r\n\r\n`;
  const second = `GET ${pathOf([["c"], ["d"], [], [], ["e"], []])} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n`;
  const reply = await exchange(await serve(), first + second);
  expect(reply.match(/HTTP|(?<=data: ).+/g).join(" ")).toBe("HTTP a b [DONE] HTTP c d e [DONE]");
});
