// The panel that shows the tree of areas.

/** Shows the areas as a tree. A router that is also in a higher area is marked as a border router (ABR). */
class AreaTree {
  constructor(areas) {
    const stays = areas.flatMap((area) => area.members.flatMap(([, ...edges]) => edges));
    this.changes = [...new Set(stays)];
    const lineage = [];
    this.areas = areas.map((area) => {
      lineage.length = Math.min(lineage.length, area.depth);
      const entry = { ...area, above: [...lineage], count: make("span"), names: make("p") };
      entry.element = make("details", "", make("summary", "", `${area.name} `, entry.count), entry.names);
      entry.element.style.marginLeft = `${16 * area.depth}px`;
      entry.element.open = area.members.length <= 24;
      lineage.push(entry);
      return entry;
    });
    byId("areas").replaceChildren(...this.areas.map((area) => area.element));
  }

  show(time) {
    const era = this.changes.filter((change) => change <= time).length;
    if (era === this.era) return;
    this.era = era;
    for (const area of this.areas) {
      const present = area.members.filter(([, start = time, end = Infinity]) => start <= time && time < end);
      area.present = new Set(present.map(([name]) => name));
      const isBorder = (name) => area.above.some((other) => other.present.has(name));
      setText(area.count, counted(area.present.size, "router"));
      setText(area.names, [...area.present].map((name) => (isBorder(name) ? `${name} (border)` : name)).join(", "));
    }
  }
}
