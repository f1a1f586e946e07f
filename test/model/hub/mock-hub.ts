import { createHash } from "node:crypto";
import { createServer } from "node:http";
import { listen } from "../../../src/support/http.js";

const commit = "c0ffee";

function describe(name: string, content: Buffer) {
  const blobId = createHash("sha1").update(`blob ${content.length}\0`).update(content).digest("hex");
  const lfs = { sha256: createHash("sha256").update(content).digest("hex") };
  return {
    rfilename: name,
    size: content.length,
    ...(name.endsWith(".safetensors") ? { blobId: "0".repeat(40), lfs } : { blobId }),
  };
}

/** A hub with the one private repository `acme/model`. As on the real one, weights come from a second origin. */
export async function startMockHub(files: Record<string, Buffer>, token: string) {
  const hub = {
    endpoint: "",
    /** What the second origin was asked. */
    fetches: [] as { range?: string; authorization?: string }[],
    /** Changes what the second origin sends. */
    tamper: (content: Buffer) => content,
    /** A short body breaks off, which may lose the client what it had not yet read. Otherwise it ends in order. */
    breaksOff: true,
    honoursRanges: true,
    close() {
      for (const server of [front, storage]) server.close().closeAllConnections();
    },
  };
  const storage = createServer(({ url = "", headers: { range, authorization } }, response) => {
    hub.fetches.push({ range, authorization });
    const from = hub.honoursRanges ? Number(range?.match(/\d+/) ?? 0) : 0;
    const content = files[url.slice(1)].subarray(from);
    const sent = hub.tamper(content);
    const { length } = hub.breaksOff ? content : sent;
    response.writeHead(from ? 206 : 200, { "content-length": length, connection: "close" });
    response.end(sent);
  });
  const storagePort = await listen(storage, "127.0.0.1", 0);
  const front = createServer(({ url = "", headers }, response) => {
    const name = url.replace(`/acme/model/resolve/${commit}/`, "");
    if (headers.authorization !== `Bearer ${token}`) response.writeHead(401).end();
    else if (url === "/api/models/acme/model/revision/main?blobs=true") {
      response.end(JSON.stringify({ sha: commit, siblings: Object.entries(files).map((file) => describe(...file)) }));
    } else if (!files[name]) response.writeHead(404).end();
    else if (name.endsWith(".safetensors"))
      response.writeHead(302, { location: `http://127.0.0.1:${storagePort}/${name}` }).end();
    else response.end(files[name]);
  });
  hub.endpoint = `http://127.0.0.1:${await listen(front, "127.0.0.1", 0)}`;
  return hub;
}
