import { type Kind, keyText, type ObjectKey, type Objects } from "../../src/kube/objects.js";
import type { Cluster } from "../../src/kube/port.js";

/** The objects of one kind, by the object that they belong to, so that a reconcile never scans the cluster. */
export class ObjectIndex<K extends Kind> {
  private readonly groups = new Map<string, Map<string, Objects[K]>>();
  readonly close: () => void;

  constructor(
    cluster: Cluster,
    kind: K,
    private readonly groupOf: (object: Objects[K]) => string | undefined,
  ) {
    for (const object of cluster.list(kind)) this.add(object);
    this.close = cluster.watch(kind, (current, previous) => {
      if (previous) this.remove(previous);
      if (current) this.add(current);
    });
  }

  of(key: ObjectKey): Objects[K][] {
    return [...(this.groups.get(keyText(key))?.values() ?? [])];
  }

  private add(object: Objects[K]): void {
    const key = this.groupOf(object);
    if (key !== undefined) this.groups.set(key, (this.groups.get(key) ?? new Map()).set(object.metadata.uid, object));
  }

  private remove(object: Objects[K]): void {
    const key = this.groupOf(object) ?? "";
    const group = this.groups.get(key);
    group?.delete(object.metadata.uid);
    if (group?.size === 0) this.groups.delete(key);
  }
}
