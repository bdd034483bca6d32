// The page's state (the selected routers and the displayed time), and the controls that change it.

const PLAY_S = 90;

class Page {
  constructor(isLive) {
    Object.assign(this, { isLive, time: 0, now: 0, views: [], activity: new Activity(), cursors: document.getElementsByClassName("cursor") });
    this.resizes = new ResizeObserver(() => {
      for (const view of this.views) view.fit();
      this.draw();
    });
    byId("slider").oninput = (event) => {
      this.setMode("still");
      this.setTime(event.target.valueAsNumber);
    };
    byId("play").onclick = () => this.setMode(this.mode === "playing" ? "still" : "playing");
    byId("follow").onclick = () => this.setMode("following");
    byId("from").onchange = byId("to").onchange = () => {
      this.choose();
      this.faceEnds();
    };
    byId("follow").hidden = !isLive;
    this.setMode(isLive ? "following" : "still");
  }

  load(scene) {
    const before = this.network, network = (this.network = new Network(scene)), { routers } = network;
    const shift = before ? before.origin - network.origin : 0;
    this.now += shift;
    document.title = `${scene.title} · spaceospf`;
    setText(byId("title"), scene.title);
    Object.assign(byId("slider"), { min: network.start, max: network.end });

    const outline = (each) => JSON.stringify([each?.routers.map((router) => router.name), each?.areas.map((area) => area.members.map(([name]) => name))]);
    if (outline(before?.scene) !== outline(scene)) {
      const sites = routers.filter((router) => router.is_site), ends = sites.length > 1 ? sites : routers;
      const usual = { from: scene.is_one_router ? routers[0] : ends[0], to: ends.at(-1) };
      for (const end of ["from", "to"]) {
        const kept = before?.routers.length > 1 ? this[end].id : scene.flows?.[0]?.[end];
        byId(end).replaceChildren(...routers.map((router) => new Option(router.name, router.index)));
        byId(end).value = (network.named.get(kept) ?? usual[end]).index;
      }
      this.tree = new AreaTree(scene.areas);
    }
    this.showBodies();
    this.activity.readFile(scene);
    this.showActivity();
    this.antennas = new AntennaPanel(network);
    this.flowCharts = (scene.flows ?? []).map((flow) => flowChart(network, flow));
    if (this.isLive && !before) enableQueryForm(this);
    this.time += shift;
    this.choose();
    // At the very start of a run no router has a route, so a file opens where routing had converged.
    this.setTime(before ? this.time : scene.opens_at ?? this.time);
    if (!before) this.faceEnds();
  }

  /** Makes a map and a globe for each body. They are kept while the bodies are the same, so a globe stays as it was turned. */
  showBodies() {
    const bodies = [...new Set(this.network.routers.map((router) => router.body))].sort((a, b) => !a - !b);
    if (String(bodies) !== String(this.bodies) || !this.views.length) {
      const pick = (router, isGoal) => {
        byId(isGoal ? "to" : "from").value = router.index;
        this.choose();
      };
      const pairs = bodies.map((body) => [new FlatMap(body, pick), ...(body ? [new Globe(body, pick)] : [])]);
      const figure = (views, i) => make("figure", "", make("figcaption", "", bodies[i] ?? "no known position"), ...views.map((view) => view.element));
      Object.assign(this, { bodies, views: pairs.flat() });
      for (const view of this.views) view.onChange = () => this.redraw();
      byId("maps").replaceChildren(...pairs.map(figure));
      byId("credit").hidden = !bodies.includes("earth");
      document.body.classList.toggle("one-globe", bodies.length === 1 && bodies[0] !== null);
      this.resizes.disconnect();
      this.resizes.observe(byId("maps"));
    }
    for (const view of this.views) view.load(this.network);
  }

  /** Turns each globe to the chosen routers. */
  faceEnds() {
    this.network.moveTo(this.time);
    for (const view of this.views) view.face?.([this.from, this.to]);
  }

  showActivity() {
    const { network, activity } = this;
    this.gauges = [loadPanel(network, activity), bundlePanel(network, activity)];
    const isDrawn = { real: activity.nextHops || activity.paths.length, load: network.scene.has_rates, store: !byId("storage").hidden };
    isDrawn.acquiring = network.routers.some((router) => router.antennas);
    isDrawn.far = this.bodies.length > 1;
    isDrawn.dead = network.routers.some((router) => router.dead.length);
    for (const [name, is] of Object.entries(isDrawn)) document.querySelector(`.legend .${name}`).hidden = !is;
    byId("no-rates").hidden = network.scene.has_rates !== false;
  }

  choose() {
    const { network } = this, before = this.focus;
    const [from, to] = ["from", "to"].map((end) => (this[end] = network.routers[byId(end).value]));
    this.focus = network.scene.is_one_router ? network.routers[0] : from;
    for (const element of document.querySelectorAll(".chosen")) setText(element, this.focus.name);
    this.contacts = new Timeline(byId("contacts"), network, contactRows(network, this.focus), "It has no scheduled contact.");
    const { changes, texts } = network.scene;
    const recorded = changes?.[from.index].map(([time, ...indexes]) => [network.origin + time, ...indexes.map((index) => texts[index])]);
    this.showChanges(recorded ?? (before?.id === this.focus.id ? this.changes : []));
    plannedChart(network, from, to).then((figure) => {
      if (from !== this.from || to !== this.to) return;
      byId("charts").replaceChildren(figure, ...this.flowCharts);
      this.redraw();
    });
  }

  showChanges(changes) {
    this.changes = changes;
    const rows = neighborRows(this.network, this.focus, changes, this.isLive ? this.now + 0.001 : Infinity);
    this.neighbors = new Timeline(byId("neighbors"), this.network, rows, "No neighbor's state is known.");
    this.redraw();
  }

  applyStatus(pulse) {
    const { origin, start } = this.network;
    this.now = pulse.now - origin;
    this.activity.addPulse(pulse, this.from, this.to, origin + start);
    this.showActivity();
    this.showChanges(pulse.changes);
    if (this.mode === "following") this.setTime(this.now);
  }

  setMode(mode) {
    this.mode = mode;
    this.playedAt = performance.now();
    setText(byId("play"), mode === "playing" ? "Pause" : "Play");
    byId("follow").setAttribute("aria-pressed", mode === "following");
    if (this.network) this.setTime(mode === "following" ? this.now : this.time);
  }

  setTime(time) {
    // A contact excludes its end time, so no contact would be up at the exact end of the timeline.
    this.time = Math.max(this.network.start, Math.min(time, this.network.end - 0.001));
    this.redraw();
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      if (this.mode === "playing") {
        const { start, end } = this.network, before = this.playedAt;
        this.playedAt = performance.now();
        const time = this.time + ((end - start) * (this.playedAt - before)) / 1000 / PLAY_S;
        this.setTime(time < end ? time : start);
      }
      this.draw();
    });
  }

  draw() {
    const { network, time, from, to } = this;
    if (this.mode !== "following" && time !== this.drawn) for (const panel of [this.contacts, this.neighbors]) panel.reveal(time);
    this.drawn = time;
    network.moveTo(time);
    const best = bestPath(network, from, to, time), real = this.activity.path(network, from, to, time);
    const frame = { ends: [from, to], best: best ?? [], real: real?.hops ?? [], acquiring: this.antennas.show(time), ...this.activity.at(network, time) };
    for (const view of this.views) view.draw(frame);
    showPaths(from, best, real);
    for (const panel of [this.contacts, this.neighbors, this.tree, ...this.gauges]) panel.show(time);
    for (const line of this.cursors) line.style.transform = `translateX(${100 * network.fraction(time)}%)`;
    byId("slider").value = time;
    byId("slider").ariaValueText = utc(network.origin + time);
    const offset = Math.round(this.isLive ? time - this.now : time);
    const relative = this.isLive && !offset ? "now" : `${offset < 0 ? "−" : "+"}${duration(Math.abs(offset))}`;
    setText(byId("clock"), this.isLive && !this.activity.known ? "Waiting for the time" : `${utc(network.origin + time)} UTC · ${relative}`);
    const up = network.links.filter((link) => link.isUp).length;
    setText(byId("summary"), `${counted(network.routers.length, "router")} · ${counted(up, "link")} up`);
  }
}

const embedded = JSON.parse(byId("scene").textContent);
const page = new Page(!embedded);
if (embedded) page.load(embedded);
else pollServer(page);
