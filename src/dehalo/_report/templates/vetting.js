// Judge candidates by keyboard. Only the current one is drawn, so a campaign of any size is as quick as a small one.
"use strict";
const byId = (id) => document.getElementById(id);
const { candidates, epochs, unmatched, planes, side } = JSON.parse(byId("data").textContent);
const LISTED = 24, LARGE = 165, SMALL = 66, BLINK_MS = 350;
const STORE = `dehalo verdicts ${location.pathname}`;
const keyOf = (item) => [item.epoch, Math.round(item.east_mas), Math.round(item.north_mas)].join(" ");
const sheet = new Image();
let current = 0, frame = 0, blinking = null, unsaved = {};

// Verdicts that are not saved yet outlast a closed tab, where the browser allows it.
try { unsaved = JSON.parse(localStorage.getItem(STORE)) ?? {}; } catch { /* storage is off */ }
for (const item of candidates) Object.assign(item, unsaved[keyOf(item)]);

function remember() {
  try { localStorage.setItem(STORE, JSON.stringify(unsaved)); } catch { /* storage is off */ }
}

function change(values) {
  const item = Object.assign(candidates[current], values);
  unsaved[keyOf(item)] = { verdict: item.verdict, verdict_note: item.verdict_note };
  remember();
}

function element(tag, text, parent) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

// Stamps hold zero at mid-grey, so a contrast filter is a stretch. A page on disk may not read an image's pixels.
function paint(canvas, width, height, column, row, columns, rows) {
  Object.assign(canvas, { width, height });
  canvas.style.filter = `contrast(${2 ** byId("stretch").value})`;
  const context = Object.assign(canvas.getContext("2d"), { imageSmoothingEnabled: false });
  if (columns && sheet.complete && sheet.naturalWidth) {
    context.drawImage(sheet, column * side, row * side, columns * side, rows * side, 0, 0, width, height);
  }
}

function drawStamps() {
  const item = candidates[current], epoch = epochs[item.epoch];
  const count = item.frames.length, top = (item.track - 1) * planes.length;
  byId("large").querySelectorAll("canvas").forEach((canvas, plane) => {
    paint(canvas, LARGE, LARGE, frame, top + plane, Math.min(count, 1), 1);
  });
  const tile = Math.min(SMALL, Math.floor(30000 / count));
  paint(byId("strip").firstChild, tile * count, tile * planes.length, 0, top, count, planes.length);
  byId("frame").textContent = count
    ? `Frame ${frame + 1} of ${count}, ${epoch.frames[frame]}: S/N ${item.frames[frame]}. North is up and east left; ${Math.round(epoch.side_mas)} mas a side.`
    : "No cut-outs were made of this one.";
}

function draw() {
  const judged = candidates.filter((item) => item.verdict).length, waiting = Object.keys(unsaved).length;
  byId("state").textContent = `${judged} of ${candidates.length} judged${waiting ? `, ${waiting} not saved` : ""}.`;
  const item = candidates[current], first = Math.max(0, Math.min(current - LISTED / 2, candidates.length - LISTED));
  Object.assign(byId("list"), { start: first + 1 }).replaceChildren();
  candidates.slice(first, first + LISTED).forEach((other, index) => {
    const line = element("li", `${other.pipeline_kind}, S/N ${other.snr.toFixed(1)}, ${epochs[other.epoch].target}`, byId("list"));
    line.className = other.verdict ?? "";
    line.setAttribute("aria-current", other === item);
    line.onclick = () => select(first + index);
  });
  byId("name").replaceChildren(`${epochs[item.epoch].target}: ${item.pipeline_kind}, track ${item.track} of `);
  element("a", item.epoch, byId("name")).href = `epochs/${item.epoch}.html`;
  byId("facts").textContent = `East ${item.east_mas.toFixed(1)}, north ${item.north_mas.toFixed(1)} mas, dmag ${item.dmag.toFixed(2)}. ${item.flags ? `Flags: ${item.flags}.` : ""}`;
  byId("why").textContent = item.why;
  byId("verdict").textContent = item.verdict ?? "not judged";
  byId("note").value = item.verdict_note ?? "";
  drawStamps();
}

function select(index) {
  current = Math.max(0, Math.min(index, candidates.length - 1));
  frame = 0;
  sheet.src = `epochs/${candidates[current].epoch}/stamps.png`;
  draw();
}

function step(by) {
  const count = candidates[current].frames.length || 1;
  frame = (frame + by + count) % count;
  drawStamps();
}

// A spreadsheet would run text that starts like a formula, so it gets a leading apostrophe.
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${/^\s*[=+@-]/.test(value) ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

function save() {
  const own = candidates.filter((item) => item.verdict || item.verdict_note).map((item) => (
    { ...item, east_mas: +item.east_mas.toFixed(1), north_mas: +item.north_mas.toFixed(1), note: item.verdict_note }));
  const columns = ["epoch", "east_mas", "north_mas", "verdict", "note", "mjd"];
  const lines = [columns, ...[...unmatched, ...own].map((row) => columns.map((name) => cell(row[name])))];
  const file = new Blob(["\ufeff", lines.map((line) => `${line.join(",")}\r\n`).join("")], { type: "text/csv" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "vetting.csv" }).click();
  unsaved = {};
  remember();
  draw();
}

const judge = (verdict) => () => { change({ verdict }); draw(); };
const stretch = (by) => () => { byId("stretch").stepUp(by); drawStamps(); };
const KEYS = {
  ArrowDown: () => select(current + 1), ArrowUp: () => select(current - 1),
  PageDown: () => select(current + LISTED), PageUp: () => select(current - LISTED),
  ArrowRight: () => step(1), ArrowLeft: () => step(-1),
  a: judge("accept"), r: judge("reject"), u: judge(null), s: save,
  n: () => byId("note").focus(),
  b: () => { blinking = blinking ? clearInterval(blinking) : setInterval(step, BLINK_MS, 1); },
  "+": stretch(1), "=": stretch(1), "-": stretch(-1),
};

if (candidates.length) {
  for (const name of planes) {
    const figure = element("figure", "", byId("large"));
    element("canvas", "", figure);
    element("figcaption", name, figure);
  }
  sheet.onload = byId("stretch").oninput = drawStamps;
  byId("note").oninput = () => change({ verdict_note: byId("note").value });
  for (const button of document.querySelectorAll("[data-key]")) button.onclick = KEYS[button.dataset.key];
  document.addEventListener("keydown", (event) => {
    if (event.target === byId("note")) {
      if (event.key === "Enter" || event.key === "Escape") { event.target.blur(); draw(); }
    } else if (KEYS[event.key] && !(event.ctrlKey || event.metaKey || event.altKey)) {
      event.preventDefault();
      KEYS[event.key]();
    }
  });
  select(0);
} else {
  byId("vetting").textContent = "No candidate has a place on the sky.";
}
