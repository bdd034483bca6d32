// The server: the scene, the present moment, and queries.

const PULSE_MS = 1000;
const SCENE_MS = 30000;
const SETTLING_S = 6;
const MOST_ANSWERS = 200;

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

async function* jsonLines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", part; !(part = await reader.read()).done; ) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

function answerItem({ time, count, synthetic, readings, aggregate, attribute, value }) {
  const shown = (each) => (typeof each === "number" && !Number.isInteger(each) ? Number(each.toPrecision(6)) : each ?? "none");
  const lines = readings?.map((reading) => Object.entries(reading).map(([key, each]) => `${key} = ${shown(each)}`).join(", "));
  const found = make("span", "", (lines ?? [`${aggregate} ${attribute} = ${shown(value)}`]).join("\n"));
  return make("li", "", make("small", "", `${utc(time)} · ${counted(count, synthetic ? "synthetic reading" : "reading")}`), found);
}

/** One query at a time. The server cancels it when its request ends, so closing the page does that too. */
function offerQueries(page) {
  const progress = (text, isRunning, className = "") => {
    Object.assign(byId("progress"), { textContent: text, className });
    byId("send").disabled = isRunning;
    byId("cancel").disabled = !isRunning;
  };
  byId("ask").hidden = false;
  byId("query").onsubmit = async (event) => {
    event.preventDefault();
    const controller = new AbortController(), router = page.focus.name, list = byId("answers");
    byId("cancel").onclick = () => controller.abort();
    list.replaceChildren();
    progress(`Asked at ${router}. Waiting for answers.`, true);
    try {
      const body = JSON.stringify({ router, text: byId("question").value });
      let answers = 0;
      for await (const line of jsonLines(await request("query", { method: "POST", body, signal: controller.signal }))) {
        if (line.error) throw new Error(line.error);
        list.prepend(answerItem(line.answer));
        list.children[MOST_ANSWERS]?.remove();
        progress(`Asked at ${router}. ${counted(++answers, "answer")} so far.`, true);
      }
      progress(`Done, with ${counted(answers, "answer")}.`, false);
    } catch (error) {
      if (controller.signal.aborted) progress("Cancelled.", false);
      else progress(explain(error), false, "failed");
    }
  };
}
