// The surface of a body: its colors, and for the Earth its land, from Natural Earth (see tools/land.py).

const GROUNDS = { earth: [16, 40, 72], mars: [92, 48, 34], moon: [62, 66, 76], sun: [69, 53, 17], venus: [61, 50, 29] };
const LAND = [58, 84, 82];
const NIGHT = "#02050c66";

const groundOf = (body) => GROUNDS[body] ?? [22, 31, 49];

/** Returns a canvas with the whole surface of a body in the equirectangular projection. */
function surface(body, width) {
  const canvas = Object.assign(make("canvas"), { width, height: Math.ceil(width / 2) });
  const pen = canvas.getContext("2d");
  pen.fillStyle = `rgb(${groundOf(body)})`;
  pen.fillRect(0, 0, canvas.width, canvas.height);
  if (body !== "earth") return canvas;
  for (const steps of JSON.parse(byId("land").textContent)) {
    for (let i = 0, lon = 0, lat = 0; i < steps.length; i += 2) {
      lon += steps[i];
      lat += steps[i + 1];
      pen[i ? "lineTo" : "moveTo"](canvas.width * (0.5 + lon / 3600), canvas.height * (0.5 - lat / 1800));
    }
  }
  pen.fillStyle = `rgb(${LAND})`;
  pen.fill("evenodd");
  return canvas;
}
