// Everything from the server is outside text: it enters the page as text nodes, never as markup.

const POINTS = 120;
const SVG = "http://www.w3.org/2000/svg";
/** @typedef {{time: number, total: number, lag: number}} Sample */
/** @type {Map<string, Sample[]>} */
const samples = new Map();
/** The latest figures, until they are drawn. @type {HTMLElement[] | undefined} */
let undrawn;
/** @type {number | undefined} */
let answeredAt;

/** @param {string} tag @param {string} className @param {(Node | string)[]} children */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @param {unknown} value */
function text(value) {
  return typeof value === "number" ? Math.round(value).toLocaleString("en") : String(value ?? "");
}

/** @param {number} millis since 1970 */
function time(millis) {
  const date = new Date(millis);
  return millis > 0 && !Number.isNaN(date.getTime()) ? date.toISOString().replace(/\.\d+Z$/, "Z") : "";
}

/** @param {Record<string, number>} values */
function figures(values) {
  const pairs = Object.entries(values);
  return element("dl", "", ...pairs.map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", text(value)))));
}

/** @param {Record<string, string>} columns headings by field @param {Record<string, unknown>[]} rows */
function table(columns, rows) {
  if (rows.length === 0) return element("p", "none", "None.");
  const fields = Object.keys(columns);
  const align = (/** @type {string} */ field) => (typeof rows[0][field] === "number" || field === "waiting" ? "number" : "");
  const cell = (/** @type {Record<string, unknown>} */ row, /** @type {string} */ field) => {
    const node = element("td", align(field), text(row[field]));
    node.dataset.heading = columns[field];
    return node;
  };
  const head = element("tr", "", ...fields.map((field) => element("th", align(field), columns[field])));
  const body = rows.map((row) => element("tr", "", ...fields.map((field) => cell(row, field))));
  return element("table", "", head, ...body);
}

/** @param {string} title @param {number[]} values */
function plot(title, values) {
  const peak = Math.max(0, ...values);
  const step = POINTS / Math.max(values.length - 1, 1);
  const line = document.createElementNS(SVG, "polyline");
  line.setAttribute("points", values.map((value, index) => `${index * step},${98 - (94 * value) / (peak || 1)}`).join(" "));
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `0 0 ${POINTS} 100`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.append(line);
  const caption = `${title}: ${text(values.at(-1) ?? 0)} now, peak ${text(peak)} in the last ${values.length} s`;
  return element("figure", "", element("figcaption", "", caption), svg);
}

/** Adds a sample, and returns the rates and lags so far. @param {string} key @param {number} total @param {number} lag */
function track(key, total, lag) {
  const kept = [...(samples.get(key) ?? []).slice(-POINTS), { time: performance.now() / 1000, total, lag }];
  samples.set(key, kept);
  // Totals are posted once a second, out of step with this page, so a rate is taken over a few samples.
  const rates = kept.slice(1).map((sample, index) => {
    const earlier = kept[Math.max(0, index - 2)];
    return Math.max(0, sample.total - earlier.total) / (sample.time - earlier.time);
  });
  return { rates, lags: kept.slice(1).map((sample) => sample.lag) };
}

/** With all that it has not delivered, and not only what is in memory. @param {any} group */
function withWaiting(group) {
  const { records, is_upper_bound } = group.undelivered;
  return { ...group, waiting: `${is_upper_bound ? "up to " : ""}${text(records)}` };
}

/** @param {any} held */
function heldRow(held) {
  const sections = new Map([
    ["paused", ""],
    ["no_workflow", "WeirGroupBehind"],
  ]);
  const detail = held.stall ? `${held.stall}; ${held.detail}` : held.detail;
  return { ...withWaiting(held), detail, runbook: sections.get(held.reason) ?? "WeirLanesHeld" };
}

/** @param {any} route */
function pauses(route) {
  const groups = route.paused_groups.map((/** @type {string} */ group) => ({ group }));
  return [
    ...(route.paused ? [element("p", "wary", "The route is paused, and delivers nothing until it is resumed.")] : []),
    ...(groups.length > 0 ? [element("h3", "wary", "Paused groups"), table({ group: "group" }, groups)] : []),
  ];
}

/** @param {string} name @param {any} route */
function routeSection(name, route) {
  const { rates, lags } = track(`route/${name}`, route.items, route.lag);
  return element(
    "section",
    "route",
    element("h2", "", `Route ${name}`),
    ...pauses(route),
    figures({
      "records read": route.records,
      "items delivered": route.items,
      signals: route.signals,
      starts: route.starts,
      duplicates: route.duplicates,
      "dead letters": route.dead_letters,
      lag: route.lag,
      "lag without held groups": route.main_lag,
      partitions: route.partitions,
      lanes: route.lanes,
      running: route.running,
      queued: route.queued,
      "open windows": route.open_windows,
      "parked groups": route.parked,
      "missing workflows": route.missing_workflows,
      "buffer, KiB": route.buffer_bytes / 1024,
    }),
    element("div", "plots", plot("Items a second", rates), plot("Lag in records", lags)),
    element("h3", "", "Held groups"),
    table(
      { group: "group", workflow_id: "workflow", reason: "why", detail: "detail", runbook: "runbook", waiting: "waiting" },
      [...route.held, ...route.missing].map(heldRow),
    ),
    element("h3", "", "Groups set aside"),
    table(
      {
        group: "group",
        reason: "why",
        partition: "partition",
        offsets_behind: "offsets behind",
        seconds_behind: "seconds behind",
        retention_percent: "% of retention",
      },
      route.set_aside,
    ),
    element("h3", "", "Hottest groups"),
    table({ group: "group", records_per_second: "records a second", waiting: "waiting" }, route.hottest.map(withWaiting)),
    element("h3", "", "Recent dead letters"),
    table(
      { time: "written", key: "key", record: "record", cause: "cause", message: "message" },
      route.recent_dead_letters.map((/** @type {any} */ letter) => ({ ...letter, time: time(letter.written_at) })),
    ),
  );
}

/** @param {string} name @param {any} mirror */
function mirrorSection(name, mirror) {
  const written = {
    ...(mirror.copies_streams && { "events written": mirror.events }),
    ...(mirror.outcomes !== null && { "outcomes written": mirror.outcomes }),
  };
  const [title, count] = mirror.copies_streams ? ["Events", mirror.events] : ["Outcomes", mirror.outcomes];
  return element(
    "section",
    "mirror",
    element("h2", "", `Mirror ${name}`),
    figures({ ...written, "workflows followed": mirror.workflows, gaps: mirror.gaps }),
    element("div", "plots", plot(`${title} a second`, track(`mirror/${name}`, count, 0).rates)),
    element("h3", "", "Stuck workflows"),
    table(
      { workflow_id: "workflow", reason: "why", detail: "detail", runbook: "runbook" },
      mirror.stuck.map((/** @type {any} */ stuck) => ({ ...stuck, runbook: "WeirMirrorStuck" })),
    ),
  );
}

/** @param {{route: string, mirror: string, kind: string, count: number}[]} actions */
function costSection(actions) {
  const total = actions.reduce((sum, action) => sum + action.count, 0);
  return element(
    "section",
    "cost",
    element("h2", "", "Billable actions"),
    figures({ "since this process started": total }),
    element("div", "plots", plot("Actions a second", track("actions", total, 0).rates)),
    table({ route: "route", mirror: "mirror", kind: "kind", count: "actions" }, actions),
  );
}

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @typedef {{level: string, component: string, cause: string, message: string, runbook: string | null}} Concern */

/** @param {Concern} concern */
function isBad(concern) {
  return ["loss", "problem"].includes(concern.level);
}

/** @param {string} title @param {Concern[]} concerns */
function concernSections(title, concerns) {
  const columns = { component: "where", cause: "cause", message: "message", runbook: "runbook" };
  return concerns.length > 0 ? [element("section", title.toLowerCase(), element("h2", "", title), table(columns, concerns))] : [];
}

/** Leaves text that is the same alone, and so its selection. @param {string} id @param {string} words */
function write(id, words) {
  if (byId(id).textContent !== words) byId(id).textContent = words;
}

/** @param {string} state @param {"good" | "wary" | "bad"} tone */
function showState(state, tone) {
  write("state", state);
  byId("state").className = tone;
}

/** @param {Concern[]} concerns the worst first */
function showHeadline([worst, ...others]) {
  if (!worst) return showState("ready", "good");
  const where = worst.component ? `${worst.component}: ` : "";
  const more = others.length > 0 ? ` (and ${others.length} more)` : "";
  showState(where + worst.message + more, isBad(worst) ? "bad" : "wary");
}

/** Redrawing would undo the selection of someone who is copying a workflow ID. */
function draw() {
  const selection = getSelection();
  const isFrozen = selection !== null && !selection.isCollapsed && selection.containsNode(byId("main"), true);
  byId("frozen").hidden = !isFrozen;
  if (isFrozen || !undrawn) return;
  byId("main").replaceChildren(...undrawn);
  undrawn = undefined;
}

async function refresh() {
  try {
    const status = await (await fetch("status.json", { signal: AbortSignal.timeout(5000) })).json();
    /** @type {Concern[]} */
    const concerns = status.concerns;
    undrawn = [
      ...concernSections("Problems", concerns.filter(isBad)),
      ...concernSections("Warnings", concerns.filter((concern) => !isBad(concern))),
      ...Object.entries(status.routes).map(([name, route]) => routeSection(name, route)),
      ...Object.entries(status.mirrors).map(([name, mirror]) => mirrorSection(name, mirror)),
      costSection(status.actions),
    ];
    answeredAt = Date.now();
    showHeadline(concerns);
    write("version", `version ${status.version}`);
    byId("main").className = "";
    draw();
  } catch {
    showState(`no answer from weir${answeredAt ? ` since ${time(answeredAt)}` : ""}; these figures are old`, "bad");
    byId("main").className = "old";
  }
  setTimeout(refresh, 1000);
}

document.addEventListener("selectionchange", () => {
  // Also while weir does not answer, when no refresh would end the freeze.
  if (!byId("frozen").hidden && getSelection()?.isCollapsed) draw();
});
refresh();
