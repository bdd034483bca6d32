// The map of one celestial body: an equirectangular projection of the points below its routers.
// Routers that have no trajectory are drawn in a ring.

const GROUNDS = { earth: "#133559", mars: "#52291f", moon: "#363b46", sun: "#453511", venus: "#3d321d" };
const CROWD = 300;
const FEW = 16;
const STYLE = getComputedStyle(document.documentElement);
const TONES = Object.fromEntries(
  ["craft", "site", "far", "route", "wait", "dead", "link", "faint", "ink"].map((name) => [name, STYLE.getPropertyValue(`--${name}`)]),
);

class BodyMap {
  constructor(network, body, onPick) {
    this.body = body;
    this.sun = network.suns.get(body);
    this.routers = network.routers.filter((router) => router.body === body);
    this.links = network.links.filter(({ a, b }) => a.body === body || b.body === body);
    this.canvas = make("canvas");
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", `Map of ${counted(this.routers.length, "router")}`);
    this.element = make("figure", "", make("figcaption", "", body ?? "no known position"), this.canvas);
    this.pen = this.canvas.getContext("2d", { alpha: false });
    this.canvas.onpointermove = (event) => (this.canvas.title = this.nearest(event)?.name ?? "");
    this.canvas.onclick = (event) => this.nearest(event) && onPick(this.nearest(event), event.shiftKey);
  }

  nearest({ offsetX, offsetY }) {
    const distance = (router) => Math.hypot(router.u - offsetX, router.v - offsetY);
    return this.routers.filter((router) => distance(router) < 16).sort((a, b) => distance(a) - distance(b))[0];
  }

  /** Adapts the map to the canvas. Call it when the canvas has changed size. */
  fit() {
    this.width = this.canvas.clientWidth;
    this.height = this.width / 2;
    this.canvas.width = Math.round(this.width * devicePixelRatio);
    this.canvas.height = Math.round(this.height * devicePixelRatio);
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = `${this.width < 500 ? 10 : 12}px system-ui, sans-serif`;
  }

  across(x, y) {
    return (Math.atan2(y, x) / (2 * Math.PI) + 0.5) * this.width;
  }

  down(x, y, z) {
    return (0.5 - Math.atan2(z, Math.sqrt(x * x + y * y)) / Math.PI) * this.height;
  }

  draw(hops, ends) {
    if (!this.width) return;
    this.routers.forEach((router, i) => {
      const angle = (2 * Math.PI * i) / this.routers.length;
      router.u = this.body ? this.across(router.x, router.y) : this.width * (0.5 - 0.36 * Math.cos(angle));
      router.v = this.body ? this.down(router.x, router.y, router.z) : this.height * (0.5 - 0.38 * Math.sin(angle));
    });
    this.drawGround();
    this.drawLinks();
    this.drawPath(hops);
    this.drawRouters();
    const onPath = [...ends, ...hops.map((hop) => hop.to)].filter((router) => router.body === this.body);
    for (const router of onPath) this.ring(router, 3, TONES.route, 2.5);
    const sites = this.routers.filter((router) => router.is_site);
    const others = this.routers.length <= FEW ? this.routers : sites.slice(0, 2 * FEW);
    this.drawNames(new Set([...(onPath.length <= FEW ? onPath : ends), ...others]), new Set(onPath));
  }

  drawGround() {
    const { pen, width, height } = this;
    pen.fillStyle = GROUNDS[this.body] ?? "#161f31";
    pen.fillRect(0, 0, width, height);
    if (!this.body) return;
    if (Number.isFinite(this.sun.z)) this.drawNight();
    for (let i = 1; i < 12; i++) {
      pen.fillStyle = i === 6 ? "#ffffff24" : "#ffffff0f";
      pen.fillRect(Math.round((width * i) / 12), 0, 1, height);
      if (i % 2 === 0) pen.fillRect(0, Math.round((height * i) / 12), width, 1);
    }
    pen.fillStyle = "#ffffff66";
    for (const lat of [60, 30, -30, -60]) pen.fillText(`${Math.abs(lat)}°${lat > 0 ? "N" : "S"}`, 4, height * (0.5 - lat / 180) - 3);
    for (const lon of [-120, -60, 60, 120]) pen.fillText(`${Math.abs(lon)}°${lon > 0 ? "E" : "W"}`, width * (0.5 + lon / 360) + 3, height - 4);
  }

  drawNight() {
    const { pen, width, height, sun } = this, darkPole = sun.z > 0 ? height : 0;
    pen.fillStyle = "#03060d70";
    pen.beginPath();
    pen.moveTo(0, darkPole);
    for (let degrees = 0; degrees <= 360; degrees += 2) {
      const lon = (degrees - 180) * RADIAN;
      const lat = Math.atan(-(sun.x * Math.cos(lon) + sun.y * Math.sin(lon)) / (sun.z || -1e-9));
      pen.lineTo((width * degrees) / 360, height * (0.5 - lat / Math.PI));
    }
    pen.lineTo(width, darkPole);
    pen.fill();
  }

  drawLinks() {
    const { pen } = this, isCrowd = this.routers.length > CROWD, far = new Set();
    pen.strokeStyle = TONES.link;
    pen.globalAlpha = isCrowd ? 0.35 : 0.55;
    pen.lineWidth = 1 / devicePixelRatio; // A line of one device pixel is drawn far faster than any other.
    pen.beginPath();
    for (const { a, b, isUp } of this.links) {
      if (isUp && a.body === b.body) this.arc(a, b);
      else if (isUp) far.add(a.body === this.body ? a : b);
    }
    pen.stroke();
    pen.globalAlpha = 1;
    for (const router of far) this.ring(router, 6.5, TONES.far, 1.2);
  }

  drawPath(hops) {
    const { pen } = this;
    for (const { from, to, wait } of hops) {
      const here = [from, to].filter((router) => router.body === this.body);
      pen.strokeStyle = TONES.route;
      pen.lineWidth = 2.2;
      pen.beginPath();
      if (here.length === 2) this.arc(from, to);
      if (here.length === 1) { // The link goes to another body, so it is drawn to the top of the map.
        pen.setLineDash([3, 5]);
        pen.moveTo(here[0].u, here[0].v);
        pen.lineTo(here[0].u, 0);
      }
      pen.stroke();
      pen.setLineDash([]);
      if (wait && here[0] === from) this.ring(from, 10, TONES.wait, 2);
    }
  }

  drawRouters() {
    const { pen } = this, isCrowd = this.routers.length > CROWD, size = this.width < 500 ? 1.2 : 2;
    let held = null;
    for (const router of this.routers) {
      const tone = router.isDead ? TONES.dead : router.is_site ? TONES.site : TONES.craft;
      if (tone !== held) pen.fillStyle = held = tone;
      if (router.is_site) pen.fillRect(router.u - 4, router.v - 4, 8, 8);
      else if (isCrowd) pen.fillRect(router.u - size / 2, router.v - size / 2, size, size);
      else this.ring(router, size / 2 + 0.3, tone, size + 0.6);
    }
  }

  /** Draws the labels in order of importance, and skips a label that would cover another. */
  drawNames(routers, bright) {
    const { pen } = this, taken = [];
    for (const router of routers) {
      if (router.body !== this.body) continue;
      const length = pen.measureText(router.name).width, y = Math.max(12, router.v - 8);
      const x = router.u + 9 + length < this.width ? router.u + 9 : router.u - 9 - length;
      if (taken.some(([left, right, line]) => x < right && x + length > left && Math.abs(y - line) < 12)) continue;
      taken.push([x, x + length, y]);
      pen.fillStyle = bright.has(router) ? TONES.ink : TONES.faint;
      pen.fillText(router.name, x, y);
    }
  }

  ring({ u, v }, radius, tone, lineWidth) {
    Object.assign(this.pen, { strokeStyle: tone, lineWidth });
    this.pen.beginPath();
    this.pen.arc(u, v, radius, 0, 2 * Math.PI);
    this.pen.stroke();
  }

  /** Adds the great circle from a to b to the pen's path, in two parts where it crosses the map's edge. */
  arc(a, b) {
    const { pen, width } = this, gap = Math.abs(a.u - b.u);
    const length = Math.min(gap, width - gap) + Math.abs(a.v - b.v);
    const steps = this.body && length > width / 20 ? Math.ceil((60 * length) / width) : 1;
    let { u, v } = a;
    pen.moveTo(u, v);
    for (let step = 1; step <= steps; step++) {
      const part = step / steps;
      const x = a.x + part * (b.x - a.x), y = a.y + part * (b.y - a.y), z = a.z + part * (b.z - a.z);
      const nextU = step < steps ? this.across(x, y) : b.u, nextV = step < steps ? this.down(x, y, z) : b.v;
      if (this.body && Math.abs(nextU - u) > width / 2) {
        const turn = nextU > u ? width : -width;
        pen.lineTo(nextU - turn, nextV);
        pen.moveTo(u + turn, v);
      }
      pen.lineTo((u = nextU), (v = nextV));
    }
  }
}
