import { isRecord } from "../api/values.js";
import { ApiClient, ApiError } from "../kube/api-client.js";
import { codeOf, InputError, messageOf } from "../support/errors.js";
import { RequestError } from "./request-error.js";

/** A local mode or a cluster, which answer on the same paths. Failures are `RequestError`s. */
export type Transport = (method: "GET" | "POST" | "DELETE", path: string, body?: object) => Promise<unknown>;

const timeoutMs = 30_000;

export async function clusterTransport(context?: string): Promise<{ transport: Transport; namespace: string }> {
  // The Kubernetes library is slow to load, and local mode does without it.
  const { currentNamespace, loadKubeConfig } = await import("../kube/kubeconfig.js");
  const config = loadKubeConfig();
  if (context && !config.getContextObject(context)) throw new InputError(`the kubeconfig has no context ${context}`);
  if (context) config.setCurrentContext(context);
  const api = new ApiClient(config, "moeshift-cli");
  const transport: Transport = async (method, path, body) => {
    try {
      if (method === "GET") return await api.get(path);
      return await (method === "POST" ? api.create(path, body) : api.delete(path));
    } catch (error) {
      const status = error instanceof ApiError ? error.status : undefined;
      // A missing object is named in quotes. A missing kind is not named at all.
      const noKind = status === 404 && !messageOf(error).includes('"');
      if (noKind) throw new InputError(`moeshift's CRDs are not installed on ${api.server}`);
      throw new RequestError(messageOf(error), status);
    }
  };
  return { transport, namespace: currentNamespace(config) };
}

export function localTransport(server: string): Transport {
  const base = /^https?:\/\//.test(server) ? server : `http://${server}`;
  if (!URL.canParse(base))
    throw new InputError(`the server must be a URL such as http://127.0.0.1:8000, not "${server}"`);
  return async (method, path, body) => {
    const content = body && { headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
    const signal = AbortSignal.timeout(timeoutMs);
    const response = await fetch(new URL(path, base), { method, ...content, signal }).catch((error) => {
      const cause = codeOf(error.cause) ?? messageOf(error.cause ?? error);
      throw new RequestError(`cannot reach ${server} (${cause}); is \`moeshift up\` running there?`);
    });
    const answer: unknown = await response.json().catch(() => undefined);
    if (isRecord(answer) && response.ok && (answer.items || answer.metadata)) return answer;
    if (isRecord(answer) && answer.kind === "Status") throw new RequestError(String(answer.message), response.status);
    throw new RequestError(`${server} is not a gateway of \`moeshift up\` (HTTP ${response.status})`);
  };
}
