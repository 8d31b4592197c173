"use strict";
// Users' text only ever becomes a text node.

const SVG = "http://www.w3.org/2000/svg";
const COLOURS = { screen: "#9aa5b8", solve: "#2563c9", certify: "#17692f" };
// Gaps below rounding error, zero included, are drawn here.
const LEAST_GAP = 1e-16;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const tag = (name, attributes, ...children) =>
  filled(document.createElement(name), attributes, children);
const shape = (name, attributes, ...children) =>
  filled(document.createElementNS(SVG, name), attributes, children);

function size(bytes) {
  const power = Math.max(Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4), 1);
  const figure = bytes / 1000 ** power;
  return `${figure.toFixed(figure < 10 ? 2 : figure < 100 ? 1 : 0)} ${" kMGT"[power]}B`;
}

function duration(seconds) {
  if (seconds < 120) return `${seconds.toFixed(seconds < 10 ? 2 : 1)} s`;
  return `${Math.floor(seconds / 60)} min ${Math.floor(seconds % 60)} s`;
}

const rate = (stage) => (stage && stage.read ? `${size(stage.read / stage.seconds)}/s` : "");

function stageRow(stage, isRunning) {
  const bar = tag("progress", { max: 1 });
  if (stage.done) bar.value = 1;
  else if (stage.total) bar.value = Math.min(stage.read / stage.total, 1);
  else if (!isRunning) bar.value = 0;
  let read = stage.read ? size(stage.read) : "";
  if (stage.total && !stage.done) read = `${size(stage.read)} of ${size(stage.total)}`;
  const cells = [stage.name, bar, read, rate(stage), duration(stage.seconds)];
  return tag("tr", {}, ...cells.map((cell) => tag("td", {}, cell)));
}

function gapChart(run) {
  const [width, height, left, right, top, bottom] = [420, 160, 44, 410, 10, 150];
  const powers = run.gaps.map(([gap]) => Math.log10(Math.max(gap, LEAST_GAP)));
  const step = Math.max(Math.ceil((Math.max(...powers, 0) - Math.min(...powers, -8)) / 5), 1);
  const high = Math.ceil(Math.max(...powers, 0) / step) * step;
  const low = Math.floor(Math.min(...powers, -8) / step) * step;
  const x = (index) => left + ((right - left) * (index + 0.5)) / Math.max(powers.length, 8);
  const y = (power) => top + ((bottom - top) * (high - power)) / (high - low);
  const chart = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  for (let power = low; power <= high; power += step) {
    chart.append(
      shape("line", { x1: left, x2: right, y1: y(power), y2: y(power) }),
      shape("text", { x: left - 6, y: y(power) + 4, "text-anchor": "end" }, `1e${power}`),
    );
  }
  const points = powers.map((power, index) => [x(index), y(power)]);
  run.gaps.forEach(([, name, step], index) => {
    const [[cx, cy], colour] = [points[index], COLOURS[name] || COLOURS.solve];
    // Each stage has a problem of its own, so no line joins two.
    if (index && run.gaps[index - 1][2] === step) {
      chart.append(shape("path", { d: `M${points[index - 1]} L${cx},${cy}`, stroke: colour }));
    }
    chart.append(shape("circle", { cx, cy, r: 3, fill: colour }));
  });
  const key = [...new Set(run.gaps.map(([, name]) => name))].map((name) => {
    const entry = tag("span", {}, ` \u25cf ${name}`);
    entry.style.color = COLOURS[name] || COLOURS.solve;
    return entry;
  });
  return tag("figure", {}, tag("figcaption", {}, "Gap at each check:", ...key), chart);
}

function runSection(run) {
  const isRunning = run.status === "running";
  const stage = run.stages.at(-1);
  // The screen only ranks assets, and its gap says nothing of the answer's.
  const gap = run.gaps.findLast(([, name]) => name !== "screen");
  const figure = (name, label, value) =>
    tag("div", {}, tag("dt", {}, label), tag("dd", { class: name }, value || "\u2013"));
  const headings = ["Stage", "Progress", "Read", "Rate", "Time"].map((text) => tag("th", {}, text));
  return tag(
    "section",
    { "data-status": run.status },
    tag(
      "header",
      {},
      tag("h2", {}, run.title),
      tag("span", { class: "panel" }, run.panel || ""),
      tag("span", { class: "status" }, run.status),
    ),
    tag(
      "dl",
      {},
      figure("stage", isRunning ? "Stage" : "Last stage", stage && stage.name),
      figure("rate", "Reading", rate(run.stages.findLast((each) => each.read))),
      figure("gap", gap ? `Gap (${gap[1]})` : "Gap", gap && gap[0].toExponential(1)),
      figure("elapsed", "Elapsed", duration(run.seconds)),
    ),
    tag(
      "div",
      { class: "detail" },
      tag(
        "table",
        {},
        tag("thead", {}, tag("tr", {}, ...headings)),
        tag("tbody", {}, ...run.stages.map((each) => stageRow(each, isRunning))),
      ),
      run.gaps.length ? gapChart(run) : "",
    ),
  );
}

let drawn = "";

async function refresh() {
  const cluster = document.getElementById("cluster");
  const text = await fetch("mvdask.json").then(
    (reply) => (reply.ok ? reply.text() : null),
    () => null,
  );
  if (text === null) {
    cluster.textContent = "The scheduler has gone; this is its last state.";
    drawn = "";
  } else if (text !== drawn) {
    // Redrawing an unchanged page would undo the reader's selection.
    drawn = text;
    const state = JSON.parse(text);
    const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
    cluster.textContent = `${counted(state.workers, "worker")}, ${counted(state.threads, "thread")}`;
    const sections = state.runs.map(runSection);
    if (!sections.length) sections.push(tag("section", {}, "Nothing has run yet."));
    document.getElementById("runs").replaceChildren(...sections);
  }
  setTimeout(refresh, text === null ? 3000 : 400);
}

refresh();
