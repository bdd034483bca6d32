// What the map and the globe of a body have in common: the marks for routers, links, paths and bundles.
// A subclass supplies `paint`, which sets the `spots` and draws the ground, and `line`, `leave` and `isInLayer`.

const CROWD = 300;
const FEW = 16;
const MIN_DRAWN_UTILIZATION = 0.1;
const STYLE = getComputedStyle(document.documentElement);
const TONES = Object.fromEntries(
  ["craft", "site", "far", "route", "best", "wait", "dead", "link", "load", "soft", "ink", "night"].map((name) => [name, STYLE.getPropertyValue(`--${name}`)]),
);

class BodyView {
  constructor(body, className, onPick) {
    this.body = body;
    this.canvas = make("canvas", className);
    this.canvas.setAttribute("role", "img");
    this.pen = this.canvas.getContext("2d", { alpha: false });
    this.canvas.addEventListener("pointermove", (event) => (this.canvas.title = this.nearest(event)?.name ?? ""));
    this.canvas.onclick = (event) => !this.wasDragged && this.nearest(event) && onPick(this.nearest(event), event.shiftKey);
  }

  load(network) {
    const { body } = this;
    this.sun = network.suns.get(body);
    this.routers = network.routers.filter((router) => router.body === body);
    this.links = network.links.filter(({ a, b }) => a.body === body || b.body === body);
    /** Where each router is drawn, by its index. */
    this.spots = network.routers.map(() => ({ u: NaN, v: NaN, depth: 0, isHidden: false }));
  }

  nearest({ offsetX, offsetY }) {
    const distance = ({ index }) => (this.spots[index].isHidden ? Infinity : Math.hypot(this.spots[index].u - offsetX, this.spots[index].v - offsetY));
    return this.routers.filter((router) => distance(router) < 16).sort((a, b) => distance(a) - distance(b))[0];
  }

  /** Adapts the view to the canvas. Call it when the canvas has changed size. */
  fit() {
    ({ clientWidth: this.width, clientHeight: this.height } = this.canvas);
    this.canvas.width = Math.round(this.width * devicePixelRatio);
    this.canvas.height = Math.round(this.height * devicePixelRatio);
    this.isSmall = this.width < 400;
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = `${this.isSmall ? 10 : 12}px system-ui, sans-serif`;
    this.pen.lineJoin = "round";
    this.ground = null;
  }

  /** A frame has the `ends` and the `best` and `real` hops of the path, and the `loads`, `stores` and `acquiring` links. */
  draw(frame) {
    if (!this.width) return;
    const onPath = new Set([...frame.ends, ...[...frame.real, ...frame.best].map((hop) => hop.to)]);
    this.paint(() => {
      this.drawLinks(frame);
      this.stroke(frame.real.map(({ from, to }) => [from, to]), TONES.route, this.isSmall ? 3 : 4);
      this.stroke(frame.best.map(({ from, to }) => [from, to]), TONES.night, 2, [5, 4]);
      this.stroke(frame.best.map(({ from, to }) => [from, to]), TONES.best, 1.4, [5, 4]);
      this.drawRouters();
      for (const router of frame.ends) this.ring(router, 7, TONES.route, 2);
      for (const { from, wait } of frame.best) if (wait) this.ring(from, 11, TONES.best, 1.4, [3, 3]);
      for (const { router } of frame.stores) this.diamond(router);
    });
    const labels = new Map(frame.stores.map(({ router, bytes }) => [router, [`${router.name} ◆ ${scaled(bytes, "B")}`, TONES.wait]]));
    const add = (routers, tone) => routers.forEach((router) => labels.has(router) || labels.set(router, [router.name, tone]));
    add(frame.ends, TONES.ink);
    if (!this.isSmall || this.routers.length <= FEW) add(this.routers.filter((router) => router.is_site).slice(0, 2 * FEW), TONES.site);
    if (onPath.size <= FEW && !this.isSmall && this.routers.length <= CROWD) add(onPath, TONES.ink);
    if (this.routers.length <= (this.isSmall ? FEW / 2 - 2 : FEW)) add(this.routers, TONES.soft);
    this.drawLabels(labels);
  }

  drawLinks({ loads, acquiring }) {
    const { pen, body } = this, far = new Set();
    pen.strokeStyle = TONES.link;
    pen.globalAlpha = this.routers.length > CROWD ? (this.isSmall ? 0.16 : 0.26) : 0.5;
    pen.lineWidth = 1 / devicePixelRatio; // A line of one device pixel is drawn far faster than any other.
    pen.beginPath();
    for (const { a, b, isUp } of this.links) {
      if (isUp && a.body === b.body) this.line(a, b);
      else if (isUp) far.add(a.body === body ? a : b);
    }
    pen.stroke();
    pen.globalAlpha = 0.7;
    for (const { a, b, utilization } of loads) {
      if (utilization >= MIN_DRAWN_UTILIZATION) this.stroke([[a, b]], TONES.load, 2 + 9 * utilization);
    }
    pen.globalAlpha = 1;
    this.stroke(acquiring, TONES.site, 2, [2, 3]);
    for (const router of far) this.ring(router, 5, TONES.far, 1.2);
  }

  /** Draws links. One that goes to another body leaves the picture. */
  stroke(pairs, tone, lineWidth, dashes = []) {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: tone, lineWidth });
    pen.setLineDash(dashes);
    pen.beginPath();
    for (const pair of pairs) {
      const here = pair.filter((router) => router.body === this.body);
      if (here.length === 2) this.line(...pair);
      else if (here.length && this.isInLayer(here[0])) this.leave(this.spots[here[0].index]);
    }
    pen.stroke();
    pen.setLineDash([]);
  }

  drawRouters() {
    const { pen } = this, isCrowd = this.routers.length > CROWD, size = this.isSmall ? 1 : 1.6, half = this.isSmall ? 2.5 : 3.5;
    pen.fillStyle = TONES.craft;
    pen.globalAlpha = isCrowd ? 0.75 : 1;
    pen.beginPath();
    for (const router of this.routers) {
      if (router.is_site || router.isDead || !this.isInLayer(router)) continue;
      const { u, v } = this.spots[router.index];
      if (isCrowd) pen.fillRect(u - size / 2, v - size / 2, size, size);
      else pen.roundRect(u - size - 1, v - size - 1, 2 * size + 2, 2 * size + 2, 9);
    }
    pen.fill();
    Object.assign(pen, { globalAlpha: 1, fillStyle: TONES.site, strokeStyle: TONES.dead, lineWidth: 2.4 });
    pen.beginPath();
    for (const router of this.routers) {
      if (!(router.is_site || router.isDead) || !this.isInLayer(router)) continue;
      const { u, v } = this.spots[router.index];
      if (!router.isDead) pen.fillRect(u - half, v - half, 2 * half, 2 * half);
      for (const side of router.isDead ? [-5, 5] : []) {
        pen.moveTo(u - 5, v - side);
        pen.lineTo(u + 5, v + side);
      }
    }
    pen.stroke();
  }

  /** Draws the labels in order of importance. One that would cover another goes below its router, or is left out. */
  drawLabels(labels) {
    const { pen } = this, taken = [];
    Object.assign(pen, { strokeStyle: "#050912c0", lineWidth: 3 });
    for (const [router, [text, tone]] of labels) {
      const { u, v, isHidden } = this.spots[router.index];
      if (router.body !== this.body || isHidden || !(u >= 0 && u <= this.width && v >= 0 && v <= this.height)) continue;
      const length = pen.measureText(text).width, x = Math.max(2, u + 9 + length < this.width ? u + 9 : u - 9 - length);
      const isFree = (y) => y > 11 && y < this.height - 2 && !taken.some(([left, right, line]) => x < right + 4 && x + length + 4 > left && Math.abs(y - line) < 13);
      const y = [v - 8, v + 16].find(isFree);
      if (y === undefined) continue;
      taken.push([x, x + length, y]);
      pen.fillStyle = tone;
      pen.strokeText(text, x, y);
      pen.fillText(text, x, y);
    }
  }

  ring(router, radius, tone, lineWidth, dashes = []) {
    if (router.body !== this.body || !this.isInLayer(router)) return;
    const { pen } = this, { u, v } = this.spots[router.index];
    Object.assign(pen, { strokeStyle: tone, lineWidth });
    pen.setLineDash(dashes);
    pen.beginPath();
    pen.arc(u, v, radius, 0, 2 * Math.PI);
    pen.stroke();
    pen.setLineDash([]);
  }

  diamond(router) {
    if (router.body !== this.body || !this.isInLayer(router)) return;
    const { pen } = this, { u, v } = this.spots[router.index];
    Object.assign(pen, { fillStyle: TONES.wait, strokeStyle: TONES.night, lineWidth: 1.5 });
    pen.beginPath();
    for (const [across, down] of [[0, -8], [8, 0], [0, 8], [-8, 0]]) pen.lineTo(u + across, v + down);
    pen.closePath();
    pen.fill();
    pen.stroke();
  }
}
