import type { ResourceKind, Resources } from "../api/kinds.js";
import { isRecord } from "../api/values.js";
import { ApiClient, hasStatus, pathOf } from "../kube/api-client.js";
import type { Draft } from "../kube/objects.js";
import { typeOf } from "../kube/resource-types.js";
import { codeOf, InputError, messageOf } from "../support/errors.js";
import type { TargetOptions } from "./options.js";

/** Gets a path, or posts a body to it. Failures are `InputError`s. */
type Call = (path: string, body?: object) => Promise<unknown>;

const timeoutMs = 30_000;

/** The resources of a local mode or of a cluster, which answer on the same paths. */
export class Client {
  constructor(
    private readonly call: Call,
    /** The namespace that the user means. With none, all. */
    readonly namespace: string | undefined,
  ) {}

  async list<K extends ResourceKind>(kind: K, namespace?: string): Promise<Resources[K][]> {
    return ((await this.call(pathOf(typeOf(kind), namespace))) as { items: Resources[K][] }).items;
  }

  async create(draft: Draft<"LayoutSwitch">): Promise<void> {
    await this.call(pathOf(typeOf(draft.kind), draft.metadata.namespace), draft);
  }
}

export async function connect({ server, context, namespace }: TargetOptions): Promise<Client> {
  if (server !== undefined) return new Client(localCall(server), namespace);
  const { currentNamespace, loadKubeConfig } = await import("../kube/kubeconfig.js");
  const config = loadKubeConfig();
  if (context && !config.getContextObject(context)) throw new InputError(`the kubeconfig has no context ${context}`);
  if (context) config.setCurrentContext(context);
  const api = new ApiClient(config, "moeshift-cli");
  const call: Call = (path, body) =>
    (body ? api.create(path, body) : api.get(path)).catch((error) => {
      const missing = !body && hasStatus(error, 404);
      throw new InputError(missing ? `moeshift's CRDs are not installed on ${api.server}` : messageOf(error));
    });
  return new Client(call, namespace ?? currentNamespace(config));
}

function localCall(server: string): Call {
  const base = /^https?:\/\//.test(server) ? server : `http://${server}`;
  if (!URL.canParse(base))
    throw new InputError(`--server must be a URL such as http://127.0.0.1:8000, not "${server}"`);
  return async (path, body) => {
    const post = body && {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(body),
    };
    const signal = AbortSignal.timeout(timeoutMs);
    const response = await fetch(new URL(path, base), { ...post, signal }).catch((error) => {
      const cause = codeOf(error.cause) ?? messageOf(error.cause ?? error);
      throw new InputError(`cannot reach ${server} (${cause}); is \`moeshift up\` running there?`);
    });
    const answer: unknown = await response.json().catch(() => undefined);
    if (isRecord(answer) && response.ok && (answer.items || answer.metadata)) return answer;
    if (isRecord(answer) && answer.kind === "Status") throw new InputError(String(answer.message));
    throw new InputError(`${server} is not a gateway of \`moeshift up\` (HTTP ${response.status})`);
  };
}
