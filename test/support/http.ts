import { createServer, type RequestListener } from "node:http";
import { onTestFinished } from "vitest";
import { listen } from "../../src/support/http.js";

/** Serves on loopback until the test ends. Gives the URL. */
export async function serve(listener: RequestListener) {
  const server = createServer(listener);
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${await listen(server, "127.0.0.1", 0)}`;
}
