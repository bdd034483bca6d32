// The server: the scene, the present moment, and queries.

const PULSE_MS = 1000;
const SCENE_MS = 30000;
const SETTLING_S = 6;

async function request(path, options) {
  const response = await fetch(path, options);
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const explain = (error) => (error instanceof TypeError ? "The server does not answer." : error.message);

async function keepUp(page) {
  let loaded = -Infinity;
  for (;;) {
    try {
      const isLate = page.network && page.network.fraction(page.now) > 0.6;
      if (isLate || performance.now() > loaded + SCENE_MS) {
        page.load(await (await request("scene")).json());
        loaded = performance.now();
      }
      const router = page.focus;
      const pulse = await (await request(`pulse?router=${encodeURIComponent(router.name)}`)).json();
      if (router === page.focus) page.hear(pulse);
      // A link that has come or gone has changed the database, which takes a moment to settle.
      if (pulse.changes.some(([instant]) => instant > pulse.now - SETTLING_S) && page.network.scene.is_one_router) loaded = -Infinity;
      byId("trouble").hidden = true;
    } catch (error) {
      say(byId("trouble"), `${explain(error)} Trying again.`);
      byId("trouble").hidden = false;
      loaded = -Infinity;
    }
    await new Promise((resume) => setTimeout(resume, PULSE_MS));
  }
}
