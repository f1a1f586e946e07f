import { createHmac } from "node:crypto";
import { InputError } from "../support/errors.js";
import { NatsKey } from "./nats-keys.js";

/** 32 secret bytes for one purpose. Every replica derives the same, so nothing has to be stored. */
export function derive(seed: string, purpose: string): Buffer {
  return createHmac("sha256", seed).update(purpose).digest();
}

const unlimited = { subs: -1, data: -1, payload: -1 };

/** Signs users of one NATS account. The server checks them alone, so pods reconnect while the operator is down. */
export class NatsAccount {
  private constructor(
    private readonly seed: string,
    private readonly signer: NatsKey,
    private readonly accountId?: string,
  ) {}

  /** The account of the chart's own server. */
  static bundled(seed: string): NatsAccount {
    return new NatsAccount(seed, new NatsKey("account", derive(seed, "nats account")));
  }

  /** An account elsewhere. `accountId` is needed when the key is a signing key and not the account's own. */
  static external(seed: string, signingKey: string, accountId?: string): NatsAccount {
    try {
      return new NatsAccount(seed, NatsKey.account(signingKey), accountId?.trim());
    } catch {
      throw new InputError("the NATS signing key must be the seed of an account or signing key, which begins with SA");
    }
  }

  /** The text of a credentials file for a user who may publish and subscribe only to `subjects`. */
  credentials(name: string, subjects: string): string {
    const user = new NatsKey("user", derive(this.seed, `nats user ${name}`));
    const allowed = { allow: [subjects] };
    const claims = { type: "user", pub: allowed, sub: allowed, issuer_account: this.accountId, ...unlimited };
    const block = (title: string, body: string): string =>
      `-----BEGIN ${title}-----\n${body}\n------END ${title}------\n`;
    return `${block("NATS USER JWT", this.signer.issue(user, name, claims))}\n${block("USER NKEY SEED", user.seed)}`;
  }

  /** Lines that make a nats-server trust this account and no other. They hold nothing secret. */
  serverConfig(): string {
    const root = new NatsKey("operator", derive(this.seed, "nats operator"));
    const limits = { ...unlimited, conn: -1, wildcards: true };
    return [
      `operator: "${root.issue(root, "moeshift", { type: "operator" })}"`,
      "resolver: MEMORY",
      `resolver_preload: { ${this.signer.id}: "${root.issue(this.signer, "moeshift", { type: "account", limits })}" }`,
      "",
    ].join("\n");
  }
}
