// The globe of one celestial body: an orthographic projection, with the routers at their true heights.
// What is behind the body's center is drawn first, so that the body hides it.

const TURN_STEP_RAD = 10 * RADIAN;
const ZOOM_STEP = 1.5;
const TEXTURE_WIDTH = 1440;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

class Globe extends BodyView {
  /** The longitude and latitude of the point in the middle, in radians. */
  lon = 0;
  lat = 0;
  zoom = 1;

  constructor(body, onPick) {
    super(body, "", onPick);
    const { canvas } = this;
    canvas.tabIndex = 0;
    canvas.setAttribute("aria-label", `Globe of ${body}. The arrow keys turn it, and plus and minus zoom.`);
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      [this.grip, this.wasDragged] = [event, false];
    };
    canvas.onpointermove = (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      const across = event.clientX - this.grip.clientX, down = event.clientY - this.grip.clientY;
      if (!(this.wasDragged ||= Math.hypot(across, down) > 3)) return;
      this.grip = event;
      const radius = Math.max(this.radius, this.height / 3);
      this.turnTo(this.lon - across / radius, this.lat + down / radius);
    };
    canvas.onkeydown = (event) => {
      const arrow = ARROWS[event.key], power = { "+": 1, "=": 1, "-": -1 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || power)) return;
      event.preventDefault();
      if (arrow) this.turnTo(this.lon + arrow[0] * TURN_STEP_RAD, this.lat + arrow[1] * TURN_STEP_RAD);
      else this.zoomBy(power);
    };
    const button = (text, ariaLabel, power) => Object.assign(make("button", "", text), { type: "button", ariaLabel, onclick: () => this.zoomBy(power) });
    this.element = make("div", "globe", canvas, make("div", "zoom", button("+", "Zoom in", 1), button("−", "Zoom out", -1)));
  }

  load(network) {
    super.load(network);
    this.bodyKm = network.scene.radii_km[this.body];
    this.reachKm = this.routers.reduce((most, router) => Math.max(most, ...router.radii_km), this.bodyKm);
  }

  /** Turns to the middle of those of the routers that are at this body. */
  face(routers) {
    const own = routers.filter((router) => router.body === this.body && Number.isFinite(router.x));
    const [x, y, z] = ["x", "y", "z"].map((axis) => own.reduce((sum, router) => sum + router[axis], 0));
    // From above the equator, an equatorial orbit would be only a line.
    const lat = Math.atan2(z, Math.hypot(x, y));
    this.turnTo(Math.atan2(y, x), Math.abs(lat) < 20 * RADIAN ? (lat < -10 * RADIAN ? -20 : 20) * RADIAN : lat);
  }

  turnTo(lon, lat) {
    Object.assign(this, { lon, lat: Math.max(-Math.PI / 2, Math.min(Math.PI / 2, lat)), ground: null });
    this.onChange?.();
  }

  zoomBy(power) {
    this.zoom = Math.max(1, Math.min(this.zoom * ZOOM_STEP ** power, (4 * this.reachKm) / this.bodyKm));
    this.turnTo(this.lon, this.lat);
  }

  /** Returns the unit vectors that point right, up and toward the viewer, in the body's frame. */
  axes() {
    const [sinLon, cosLon, sinLat, cosLat] = [Math.sin(this.lon), Math.cos(this.lon), Math.sin(this.lat), Math.cos(this.lat)];
    return [[-sinLon, cosLon, 0], [-sinLat * cosLon, -sinLat * sinLon, cosLat], [cosLat * cosLon, cosLat * sinLon, sinLat]];
  }

  paint(drawMarks) {
    const { pen, width, height } = this, [right, up, out] = this.axes();
    const along = (axis, { x, y, z }) => axis[0] * x + axis[1] * y + axis[2] * z;
    const scale = (this.zoom * (Math.min(width, height) / 2 - 10)) / this.reachKm;
    this.radius = Math.max(2, scale * this.bodyKm);
    for (const router of this.routers) {
      const spot = this.spots[router.index], distance = scale * router.radiusKm;
      const across = distance * along(right, router), above = distance * along(up, router);
      spot.u = width / 2 + across;
      spot.v = height / 2 - above;
      spot.depth = distance * along(out, router);
      spot.isHidden = spot.depth < 0 && (router.is_site || Math.hypot(across, above) < this.radius);
    }
    pen.fillStyle = "#060a13";
    pen.fillRect(0, 0, width, height);
    this.isFront = false;
    drawMarks();
    pen.drawImage((this.ground ??= this.makeGround()), 0, 0, width, height);
    if (Number.isFinite(this.sun.z)) this.drawNight(along(right, this.sun), along(up, this.sun), along(out, this.sun));
    this.isFront = true;
    drawMarks();
  }

  /** Returns a picture of the body as it is turned now. It has a grid, so that a body without land is seen to turn. */
  makeGround() {
    const { width, height } = this.canvas, radius = this.radius * devicePixelRatio, [right, up, out] = this.axes();
    const canvas = Object.assign(make("canvas"), { width, height }), pen = canvas.getContext("2d");
    const image = pen.createImageData(width, height), pixels = image.data;
    const texture = (this.texture ??= surface(this.body, TEXTURE_WIDTH).getContext("2d").getImageData(0, 0, TEXTURE_WIDTH, TEXTURE_WIDTH / 2).data);
    for (let row = 0; row < height; row++) {
      for (let column = 0; column < width; column++) {
        const a = (column + 0.5 - width / 2) / radius, b = (height / 2 - row - 0.5) / radius, square = a * a + b * b;
        if (square >= 1) continue;
        const c = Math.sqrt(1 - square), at = 4 * (row * width + column), shade = 0.85 + 0.4 * c;
        const lon = Math.atan2(a * right[1] + b * up[1] + c * out[1], a * right[0] + b * up[0] + c * out[0]), lat = Math.asin(b * up[2] + c * out[2]);
        const from = 4 * (Math.floor((0.5 - lat / Math.PI) * (TEXTURE_WIDTH / 2 - 0.01)) * TEXTURE_WIDTH + Math.floor((0.5 + lon / 2 / Math.PI) * (TEXTURE_WIDTH - 0.01)));
        for (let i = 0; i < 3; i++) pixels[at + i] = texture[from + i] * shade;
        pixels[at + 3] = 255 * (1 - Math.sqrt(square)) * radius;
      }
    }
    pen.putImageData(image, 0, 0);
    const curve = (point) => {
      for (let degrees = 0, wasSeen = false; degrees <= 360; degrees += 4) {
        const [lon, lat] = point(degrees * RADIAN), vector = [Math.cos(lat) * Math.cos(lon), Math.cos(lat) * Math.sin(lon), Math.sin(lat)];
        const [a, b, c] = [right, up, out].map((axis) => axis[0] * vector[0] + axis[1] * vector[1] + axis[2] * vector[2]);
        pen[wasSeen && c > 0 ? "lineTo" : "moveTo"](width / 2 + radius * a, height / 2 - radius * b);
        wasSeen = c > 0;
      }
    };
    for (let degrees = 0; degrees < 180; degrees += 30) {
      curve((angle) => [degrees * RADIAN, angle]);
      curve((angle) => [angle, (degrees - 90) * RADIAN]);
    }
    pen.strokeStyle = "#ffffff14";
    pen.stroke();
    return canvas;
  }

  /** The night side lies between half of the limb and the terminator, which is half of an ellipse. */
  drawNight(across, above, toward) {
    const { pen, radius } = this, angle = Math.atan2(-above, across), middle = [this.width / 2, this.height / 2];
    pen.fillStyle = NIGHT;
    pen.beginPath();
    pen.ellipse(...middle, radius, radius, angle, Math.PI / 2, (3 * Math.PI) / 2);
    pen.ellipse(...middle, radius * Math.abs(toward), radius, angle, (3 * Math.PI) / 2, Math.PI / 2, toward > 0);
    pen.fill();
  }

  isInLayer({ index }) {
    return this.spots[index].depth >= 0 === this.isFront && !this.spots[index].isHidden;
  }

  /** Adds the part of a straight line that is in the current layer to the pen's path. */
  line(from, to) {
    const a = this.spots[from.index], b = this.spots[to.index], hasA = a.depth >= 0 === this.isFront, hasB = b.depth >= 0 === this.isFront;
    if (!hasA && !hasB) return;
    if (a.isHidden && b.isHidden && !from.is_site && !to.is_site) return;
    const part = a.depth / (a.depth - b.depth), u = a.u + part * (b.u - a.u), v = a.v + part * (b.v - a.v);
    this.pen.moveTo(hasA ? a.u : u, hasA ? a.v : v);
    this.pen.lineTo(hasB ? b.u : u, hasB ? b.v : v);
  }

  /** Adds a line from a spot straight away from the body. */
  leave({ u, v }) {
    const angle = Math.atan2(v - this.height / 2 - 1, u - this.width / 2);
    this.pen.moveTo(u, v);
    this.pen.lineTo(u + this.width * Math.cos(angle), v + this.width * Math.sin(angle));
  }
}
