import { createServer, type ServerResponse } from "node:http";
import { KubeConfig } from "@kubernetes/client-node";
import { onTestFinished } from "vitest";
import { RestClient } from "../../src/kube/rest-client.js";
import { listen } from "../../src/support/http.js";

/** A client of an HTTP server that answers as `handle` says. */
export async function mockApi(handle: (url: URL, response: ServerResponse) => void) {
  const server = createServer((request, response) => handle(new URL(request.url ?? "", "http://127.0.0.1"), response));
  const port = await listen(server, "127.0.0.1", 0);
  onTestFinished(() => server.close().closeAllConnections());
  const config = new KubeConfig();
  config.loadFromClusterAndUser(
    { name: "mock", server: `http://127.0.0.1:${port}`, skipTLSVerify: true },
    { name: "" },
  );
  return new RestClient(config);
}
