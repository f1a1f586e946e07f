/** A part of the page that shows one value, and is updated in place so that it animates and selections survive. */
export interface Widget<Value> {
  element: HTMLElement;
  show(value: Value): void;
  close?(): void;
}

/** A string among the children becomes text, never markup. */
export function make<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className = "",
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export function byId(id: string): HTMLElement {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** `tone` names a colour of page.css. */
export function write(element: HTMLElement, text: string, tone?: string): void {
  if (element.textContent !== text) element.textContent = text;
  if (tone !== undefined) element.dataset.tone = tone;
}

/** Keeps one child of `element` for each item, in order. */
export function list<Item>(
  element: HTMLElement,
  keyOf: (item: Item) => string | number,
  create: () => Widget<Item>,
): Widget<Item[]> {
  let children = new Map<string | number, Widget<Item>>();
  const show = (items: Item[]): void => {
    const wanted = new Map(items.map((item) => [keyOf(item), item]));
    for (const [key, child] of children) {
      if (wanted.has(key)) continue;
      child.close?.();
      child.element.remove();
    }
    children = new Map(
      [...wanted].map(([key, item], place) => {
        const child = children.get(key) ?? create();
        if (element.children[place] !== child.element)
          element.insertBefore(child.element, element.children[place] ?? null);
        child.show(item);
        return [key, child];
      }),
    );
  };
  return { element, show };
}

/** Joins the facts that are known. */
export function facts(...parts: (string | false | undefined)[]): string {
  return parts.filter(Boolean).join(" · ");
}

export function phaseTone(phase: string): string {
  if (["Failed", "Degraded"].includes(phase)) return "bad";
  return ["Serving", "Succeeded"].includes(phase) ? "good" : "quiet";
}
