import { createHmac, createPrivateKey, createPublicKey, type KeyObject, sign } from "node:crypto";
import { Prefix } from "nkeys.js";
import { Codec } from "nkeys.js/lib/codec.js";
import { InputError } from "../support/errors.js";

/** Derives 32 secret bytes for one purpose. Every replica derives the same, so nothing has to be stored. */
export function deriveSecret(seed: string, purpose: string): Buffer {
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
    return new NatsAccount(seed, new NatsKey("account", deriveSecret(seed, "nats account")));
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
    const user = new NatsKey("user", deriveSecret(this.seed, `nats user ${name}`));
    const allowed = { allow: [subjects] };
    const claims = { type: "user", pub: allowed, sub: allowed, issuer_account: this.accountId, ...unlimited };
    const block = (title: string, body: string): string =>
      `-----BEGIN ${title}-----\n${body}\n------END ${title}------\n`;
    return `${block("NATS USER JWT", this.signer.issue(user, name, claims))}\n${block("USER NKEY SEED", user.seed)}`;
  }

  /** Lines that make a nats-server trust this account and no other. They hold nothing secret. */
  serverConfig(): string {
    const root = new NatsKey("operator", deriveSecret(this.seed, "nats operator"));
    const limits = { ...unlimited, conn: -1, wildcards: true };
    return [
      `operator: "${root.issue(root, "moeshift", { type: "operator" })}"`,
      "resolver: MEMORY",
      `resolver_preload: { ${this.signer.id}: "${root.issue(this.signer, "moeshift", { type: "account", limits })}" }`,
      "",
    ].join("\n");
  }
}

/** What comes before a raw Ed25519 seed in PKCS #8 (RFC 8410). */
const pkcs8Header = Buffer.from("302e020100300506032b657004220420", "hex");
const roles = { operator: Prefix.Operator, account: Prefix.Account, user: Prefix.User };

const base64url = (value: object): string => Buffer.from(JSON.stringify(value)).toString("base64url");

/** A NATS identity. Node does the Ed25519, which is far quicker than the plain JavaScript of nkeys.js. */
export class NatsKey {
  readonly id: string;
  readonly seed: string;
  private readonly key: KeyObject;

  constructor(role: keyof typeof roles, secret: Uint8Array) {
    this.key = createPrivateKey({ key: Buffer.concat([pkcs8Header, secret]), format: "der", type: "pkcs8" });
    const publicKey = createPublicKey(this.key).export({ format: "der", type: "spki" }).subarray(-32);
    this.id = Buffer.from(Codec.encode(roles[role], publicKey)).toString();
    this.seed = Buffer.from(Codec.encodeSeed(roles[role], secret)).toString();
  }

  /** Throws unless `seed` is an account's. */
  static account(seed: string): NatsKey {
    const { prefix, buf } = Codec.decodeSeed(Buffer.from(seed.trim()));
    if (prefix !== Prefix.Account) throw new Error("not the seed of an account");
    return new NatsKey("account", buf);
  }

  /** A JWT about `subject`. It holds no time, so the same claims always give the same text. */
  issue(subject: NatsKey, name: string, claims: object): string {
    const header = base64url({ typ: "JWT", alg: "ed25519-nkey" });
    const payload = base64url({ iss: this.id, sub: subject.id, name, nats: { ...claims, version: 2 } });
    const signature = sign(null, Buffer.from(`${header}.${payload}`), this.key);
    return `${header}.${payload}.${signature.toString("base64url")}`;
  }
}
