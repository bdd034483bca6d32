// The live page: polls the server for the network and its current status, and sends queries.

const STATUS_INTERVAL_MS = 1000;
const SCENE_INTERVAL_MS = 30000;
const REPLAN_INTERVAL_MS = 4000;
const SETTLING_S = 6;
const MAX_ANSWERS = 200;

async function request(path, options) {
  const response = await fetch(path, options);
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const explain = (error) => (error instanceof TypeError ? "The server does not answer." : error.message);

async function pollServer(page) {
  let loaded = -Infinity, faultChanges = 0, modelVersion;
  for (;;) {
    try {
      const isLate = page.network && page.network.fraction(page.now) > 0.6;
      if (isLate || performance.now() > loaded + SCENE_INTERVAL_MS) {
        page.load(await (await request("scene")).json());
        loaded = performance.now();
      }
      const { focus: router, to } = page;
      const pulse = await (await request(`pulse?${new URLSearchParams({ router: router.name, to: to.name })}`)).json();
      if (router === page.focus && to === page.to) page.applyStatus(pulse);
      // A link that went up or down changes the LSDB, which needs a moment to settle, so reload the network.
      if (pulse.changes.some(([instant]) => instant > pulse.now - SETTLING_S) && page.network.scene.is_one_router) loaded = -Infinity;
      // In a lab, a command may have cut a link or stopped a router.
      if ((pulse.fault_changes ?? 0) !== faultChanges) [loaded, faultChanges] = [-Infinity, pulse.fault_changes ?? 0];
      // Or a ground station may have planned its antennas again.
      if (pulse.model_version !== (modelVersion ??= pulse.model_version) && performance.now() > loaded + REPLAN_INTERVAL_MS) {
        [loaded, modelVersion] = [-Infinity, pulse.model_version];
      }
      byId("connection-error").hidden = true;
    } catch (error) {
      setText(byId("connection-error"), `${explain(error)} Trying again.`);
      byId("connection-error").hidden = false;
      loaded = -Infinity;
    }
    await new Promise((resume) => setTimeout(resume, STATUS_INTERVAL_MS));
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

/** Runs one query at a time. The server cancels a query when its request ends, for example if the page closes. */
function enableQueryForm(page) {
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
        list.children[MAX_ANSWERS]?.remove();
        progress(`Asked at ${router}. ${counted(++answers, "answer")} so far.`, true);
      }
      progress(`Done, with ${counted(answers, "answer")}.`, false);
    } catch (error) {
      if (controller.signal.aborted) progress("Canceled.", false);
      else progress(explain(error), false, "failed");
    }
  };
}
