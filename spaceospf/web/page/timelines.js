// Timelines, drawn as rows of bars: a router's contacts, and the states of its neighbors.

const ROW_PX = 21;
const VISIBLE_ROWS = 12;

function bar(network, { start, end, state, reason }) {
  const element = make("i"), left = network.fraction(start);
  element.dataset.state = state;
  element.title = `${state} from ${utc(network.origin + start)}${reason ? `: ${reason}` : ""}`;
  element.style.left = `${100 * left}%`;
  element.style.width = `${100 * (network.fraction(end) - left)}%`;
  element.hidden = !(end > start && end > network.start);
  return element;
}

/** A timeline. Each row has a name, its spans, and `describe`, which returns the text for a time and its span. */
class Timeline {
  constructor(container, network, rows, whenEmpty) {
    this.rows = rows.map((row) => ({ ...row, label: make("span") }));
    const elements = this.rows.map(({ name, spans, label }) => {
      const bars = spans.map((span) => bar(network, span));
      return make("div", "row", Object.assign(make("span", "", name), { title: name }), make("div", "bar-track", ...bars), label);
    });
    const scrolled = container.firstChild?.scrollTop ?? 0;
    const sheet = make("div", "rows", make("div", "sheet", ...elements, cursor()));
    container.replaceChildren(...(rows.length ? [sheet, axis(network, 5)] : [make("p", "empty", whenEmpty)]));
    if (scrolled) sheet.scrollTop = scrolled;
    this.sheet = sheet;
  }

  /** Scrolls to the first row that is up, unless it is visible. Rows are in order of their first contact. */
  reveal(time) {
    const isUp = ({ start, end, state }) => start <= time && time < end && (state === "up" || state === "Full");
    const first = this.rows.findIndex((row) => row.spans.some(isUp));
    if (first === this.first || first < 0 || this.rows.length <= VISIBLE_ROWS) return;
    this.first = first;
    const top = first * ROW_PX, offset = top - this.sheet.scrollTop;
    if (offset < 0 || offset > (ROW_PX * VISIBLE_ROWS) / 2) this.sheet.scrollTop = top;
  }

  show(time) {
    for (const { spans, describe, label } of this.rows) {
      const span = spans.find(({ start, end }) => start <= time && time < end);
      setText(label, span ? describe(time, span) : "");
      if (span && label.dataset.state !== span.state) label.dataset.state = span.state;
    }
  }
}

function contactRows(network, router) {
  const rows = router.outgoing.map((link) => {
    const { to, contacts } = link, spans = [];
    for (let i = 0; i < contacts.length; i += 3) {
      const last = spans.at(-1);
      if (last && contacts[i] <= last.end) last.end = Math.max(last.end, contacts[i + 1]);
      else spans.push({ start: contacts[i], end: contacts[i + 1], state: "up" });
    }
    return { name: to.name, spans, describe: (time) => duration(network.delay(link, time)) };
  });
  return rows.sort((a, b) => a.spans[0].start - b.spans[0].start);
}

/** A change lists the time, the neighbor's name or ID, the interface, the new state and the reason. */
function neighborRows(network, router, changes, until) {
  const rows = new Map();
  for (const [instant, neighbor, place, state, reason] of changes) {
    const name = network.named.get(neighbor)?.name ?? neighbor, key = `${name}\n${place}`;
    if (!rows.has(key)) rows.set(key, { name, place, spans: [], describe: (_, span) => span.state });
    const { spans } = rows.get(key), start = instant - network.origin;
    const deaths = router.dead.map(([death]) => death).filter((death) => death >= start);
    if (spans.length) spans.at(-1).end = Math.min(spans.at(-1).end, start);
    spans.push({ start, end: Math.min(until, ...deaths), state, reason });
  }
  const all = [...rows.values()], isTwice = (row) => all.some((other) => other !== row && other.name === row.name);
  const order = contactRows(network, router).map((row) => row.name);
  all.sort((a, b) => order.indexOf(a.name) - order.indexOf(b.name));
  return all.map((row) => (isTwice(row) ? { ...row, name: `${row.name}, ${row.place.split(" in ").at(-1)}` } : row));
}
