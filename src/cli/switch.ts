import { switchName } from "../../controllers/shared/names.js";
import { durationMs } from "../api/fields.js";
import { type LayoutSwitch, type LayoutSwitchSpec, layoutSwitchDefinition } from "../api/layout-switch.js";
import { apiVersion, isFinished } from "../api/meta.js";
import type { MoEService } from "../api/moe-service.js";
import { checkSchema, describeFieldError } from "../api/validation.js";
import { type Client, type ConnectOptions, connect } from "../client/client.js";
import type { ObjectKey } from "../kube/objects.js";
import { at } from "../support/collections.js";
import { DeadlineError, InputError } from "../support/errors.js";
import { describeSwitch } from "./describe.js";

export type SwitchOptions = ConnectOptions & Omit<LayoutSwitchSpec, "service">;

/** The operator fails a switch at its deadline, or a little later if it is committing. */
const graceMs = 90_000;
/** A wait that is shorter than this is not worth a line. */
const quietMs = 2000;

/** Runs `moeshift switch`. */
export async function switchUnit(service: string, options: SwitchOptions): Promise<void> {
  const client = await connect(options);
  const finished = await requestSwitch(client, await findService(client, service), options);
  if (finished.status?.phase === "Failed") throw new InputError(describeSwitch(finished));
  console.log(describeSwitch(finished));
}

/** Creates a LayoutSwitch, and returns it once it has succeeded or failed. */
export async function requestSwitch(
  client: Client,
  target: MoEService,
  spec: Omit<LayoutSwitchSpec, "service">,
): Promise<LayoutSwitch> {
  const { unit, to, nodes, strategy, timeout, reason } = spec;
  const { name: service, namespace } = target.metadata;
  const metadata = { name: switchName(service, to), namespace };
  const checked = checkSchema(layoutSwitchDefinition.spec, { service, unit, to, nodes, strategy, timeout, reason });
  if ("problems" in checked) throw new InputError(`--${describeFieldError(at(checked.problems, 0))}`);
  await client.create({ apiVersion, kind: "LayoutSwitch", metadata, spec: checked.value });
  return follow(client, metadata, durationMs(timeout) + graceMs);
}

export async function findService(client: Client, service: string): Promise<MoEService> {
  const known = await client.list("MoEService");
  const named = known.filter(({ metadata }) => metadata.name === service);
  if (named.length === 1) return at(named, 0);
  if (named.length > 1) throw new InputError(`several namespaces have a service ${service}; choose with --namespace`);
  const where = client.namespace ? ` in namespace ${client.namespace}` : "";
  const others = known.length > 0 ? `, only ${known.map(({ metadata }) => metadata.name).join(", ")}` : "";
  throw new InputError(`there is no service ${service}${where}${others}`);
}

async function follow(client: Client, key: ObjectKey, timeoutMs: number): Promise<LayoutSwitch> {
  const startedMs = Date.now();
  let printed = "";
  const printUntilFinished = (request: LayoutSwitch): boolean => {
    if (isFinished(request)) return true;
    const progress = request.status?.message ?? request.status?.phase ?? "waiting for the operator";
    if (progress === printed || Date.now() - startedMs < quietMs) return false;
    console.error(`${key.name}: ${progress}`);
    printed = progress;
    return false;
  };
  return client.waitFor("LayoutSwitch", key, printUntilFinished, { timeoutMs }).catch((error) => {
    if (error instanceof DeadlineError) throw new InputError(`${key.name} has not finished; is the operator running?`);
    throw error;
  });
}
