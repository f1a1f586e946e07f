import type { BuiltinSettings } from "../protocol/builtin-settings.js";
import type { NatsAccess } from "../protocol/bus.js";
import type { EngineListener } from "../protocol/engine.js";
import type { Member } from "../protocol/unit.js";
import type { Logger } from "../support/log.js";

export interface BuiltinOptions {
  settings: BuiltinSettings;
  modelPath: string;
  devices: number;
  self: Member;
  nats: NatsAccess;
  /** `Subjects.ranks(unit)` */
  rankSubjects: string;
  /** Trainers offer weights under it. */
  servicePrefix: string;
  podIp: string;
  /** Without it no direct stream can be trusted, and ranks use NATS alone. */
  unitSecret: string | undefined;
  listener: EngineListener;
  log: Logger;
}
