import { createHash } from "node:crypto";
import type { Request, RequestHandler } from "express";
import { HttpError } from "./errors.js";

export interface ApiKeys {
  api: string[];
  control: string[];
}

/** Identifies a caller by the digest of its key. The time to compare digests reveals nothing about a key. */
export function callerOf(request: Request): string {
  return digest(/^Bearer +(.+)$/i.exec(request.get("Authorization") ?? "")?.[1] ?? "");
}

function digest(key: string): string {
  return createHash("sha256").update(key).digest("base64url");
}

/** A control key also opens the API, so that a trainer needs only one. An API key never opens a control route. */
export function authMiddleware(keys: ApiKeys): Record<keyof ApiKeys, RequestHandler> {
  const control = new Set(keys.control.map(digest));
  const known = new Set([...keys.api.map(digest), ...control]);
  const unknown = new HttpError(401, "invalid_api_key", "send a valid key, as Authorization: Bearer KEY");
  return {
    api(request, _response, next): void {
      next(keys.api.length === 0 || known.has(callerOf(request)) ? undefined : unknown);
    },
    control(request, _response, next): void {
      const caller = callerOf(request);
      if (known.size === 0 || control.has(caller)) next();
      else if (known.has(caller)) next(new HttpError(403, "control_key_required", "this route needs a control key"));
      else next(unknown);
    },
  };
}
