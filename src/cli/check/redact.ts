import type { MoEServiceSpec } from "../../api/moe-service-spec.js";
import { isRecord } from "../../support/collections.js";

const leftOut = "(left out)";
const secretName = /(^|[-_."'\s])(token|key|apikey|secret|password|passwd|credentials?|authorization)([-_."'=:\s]|$)/i;
/** Shorter values are switches and counts, and would match any text. */
const minSecretLength = 6;
/** The parts of a pod template that bear on a failure, and that hold no credentials. */
const shownInTemplates = ["name", "image", "mountPath", "medium", "sizeLimit", "resources", "securityContext"];

/** A service's spec with nothing that may be a credential, and the values that were taken out of it. */
export function redactSpec(spec: MoEServiceSpec): { shown: object; hidden: string[] } {
  const hidden: string[] = [];
  const hide = (value: string): string => {
    hidden.push(value);
    return leftOut;
  };
  const template = (value: unknown, key = ""): unknown => {
    if (shownInTemplates.includes(key) || value === undefined) return value;
    if (Array.isArray(value)) return value.map((item) => template(item));
    if (isRecord(value)) return mapValues(value, template);
    return key === "value" ? hide(String(value)) : leftOut;
  };
  const args = (all: string[] | undefined): string[] | undefined =>
    all?.map((arg, index) => {
      const [, flag, value] = /^(--[^=]+)=(.*)$/s.exec(arg) ?? [];
      if (flag && value) return secretName.test(arg) ? `${flag}=${hide(value)}` : arg;
      const before = all[index - 1] ?? "";
      const isSecret = secretName.test(arg) || (/^--[^=]+$/.test(before) && secretName.test(before));
      return isSecret && !arg.startsWith("--") ? hide(arg) : arg;
    });
  const shown = {
    ...spec,
    env: spec.env?.map(({ name, value }) => ({ name, value: value === undefined ? leftOut : hide(value) })),
    engineArgs: args(spec.engineArgs),
    layoutArgs: spec.layoutArgs && mapValues(spec.layoutArgs, args),
    podTemplate: template(spec.podTemplate),
    gateway: { ...spec.gateway, podTemplate: template(spec.gateway.podTemplate) },
  };
  return { shown, hidden };
}

/** Takes the `hidden` values, and the logins of URLs, out of a text that may quote them, as an engine's log does. */
export function redactText(text: string, hidden: string[]): string {
  return hidden
    .map((value) => value.trim())
    .filter((value) => value.length >= minSecretLength)
    .sort((a, b) => b.length - a.length)
    .reduce((rest, value) => rest.replaceAll(value, leftOut), text)
    .replace(/:\/\/[^\s/]+@/g, `://${leftOut}@`);
}

function mapValues<Value>(record: Record<string, Value>, map: (value: Value, key: string) => unknown): object {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(value, key)]));
}
