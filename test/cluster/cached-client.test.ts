import { afterAll, beforeAll, expect, it } from "vitest";
import { CachedClient } from "../../src/kube/cached-client.js";
import { ConflictError, RejectedError } from "../../src/kube/client.js";
import { managedBy } from "../../src/kube/objects.js";
import { systemClock } from "../../src/support/clock.js";
import { silentLogger } from "../../src/support/log.js";
import { cluster } from "./support/cluster.js";
import { ensureInstalled } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("port");
const namespace = team.name;
const port = new CachedClient(cluster.api, { namespace, clock: systemClock, log: silentLogger });
const watching = new AbortController();
const secret = (name: string, more = {}) => ({
  apiVersion: "v1",
  kind: "Secret",
  metadata: { name, namespace, labels: managedBy },
  ...more,
});

beforeAll(async () => {
  await ensureInstalled();
  await team.setUp(0);
  await port.start(watching.signal);
});
afterAll(async () => {
  watching.abort();
  await team.tearDown();
});

it("shows each write in the cache as soon as it resolves", async () => {
  const key = { name: "mine", namespace };
  const heard = [];
  port.watch("Secret", (current) => heard.push(current?.data ?? "gone"));
  await port.create(secret("mine", { data: { a: "YQ==" } }));
  await port.apply(secret("mine", { data: { a: "Yg==" } }));
  await port.delete(port.get("Secret", key));
  expect(port.get("Secret", key)).toBeUndefined();
  expect(heard).toEqual([{ a: "YQ==" }, { a: "Yg==" }, "gone"]);
});

it("keeps an object until its finalizers have gone", async () => {
  const { metadata } = await port.create(secret("held"));
  const current = () => port.get("Secret", metadata);
  await port.setFinalizers(current(), ["moeshift.dev/test"]);
  await port.delete(current());
  expect(current().metadata.deletionTimestamp).toBeDefined();
  await port.setFinalizers(current(), []);
  expect(current()).toBeUndefined();
});

it("spares a newer object of the same name, and refuses a stale write", async () => {
  const old = await port.create(secret("reborn"));
  await port.delete(old);
  const reborn = await port.create(secret("reborn"));
  await port.delete(old);
  expect(port.get("Secret", old.metadata).metadata.uid).toBe(reborn.metadata.uid);
  await expect(port.setFinalizers(old, ["moeshift.dev/test"])).rejects.toThrow(ConflictError);
  await expect(port.create(secret("reborn"))).rejects.toThrow(ConflictError);
});

it("never takes over a user's object", async () => {
  await team.kubectl("create secret generic theirs");
  await expect(port.apply(secret("theirs"))).rejects.toThrow("already exists and is not moeshift's");
});

it("refuses a field that the server does not know, and does not drop it", async () => {
  await expect(port.create(secret("typo", { dta: {} }))).rejects.toThrow(RejectedError);
  await expect(port.apply(secret("typo", { dta: {} }))).rejects.toThrow(RejectedError);
});
