// Asks the server for the newest picture, and draws it. A scenario's names only ever go into text.
"use strict";

const COLOURS = { state: "#0072b2", input: "#009e73", plan: "#e69f00", bad: "#d55e00", text: "#1c2024", grid: "#e1e4e8" };
const LINKS = { sample: "sample", plan_to_actuator: "plan", plan_to_sensor: "copy" };
const LEFT = 84, RIGHT = 10, PANEL = 92, GAP = 22, LANE = 18, AXIS = 40; // in pixels
const AHEAD = 0.2; // of the window, left free for the plan
const DASHES = [5, 4];
const canvas = document.getElementById("plots");
const pen = canvas.getContext("2d");
let picture = null;

const short = (value) => String(Number(value.toPrecision(3)));

function stroke(points, colour, dashes = []) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  pen.strokeStyle = colour;
  pen.setLineDash(dashes);
  pen.stroke();
}

function write(text, x, y, align) {
  pen.fillStyle = COLOURS.text;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

// The corners of a value that is held from each time to the next.
const held = (times, values) => values.flatMap((value, row) => [[times[row], value], [times[row + 1] ?? times[row], value]]);

// The range of the values, with any limit that is near enough not to flatten them.
function rangeOf(values, limits) {
  let low = Math.min(...values), high = Math.max(...values);
  const span = high - low || Math.abs(high) || 1;
  const near = limits.filter((limit) => low - span <= limit && limit <= high + span);
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const margin = 0.08 * (high - low || span);
  return [low - margin, high + margin];
}

function drawPanel(panel, top, xOf, right) {
  const times = picture.columns[0], values = picture.columns[panel.column];
  const reference = panel.reference === null ? [] : picture.columns[panel.reference];
  const isInput = panel.input !== null;
  const planned = isInput && picture.plan ? picture.plan.rows.map((row) => row[panel.input]) : [];
  const target = panel.target === null ? [] : [panel.target];
  const [low, high] = rangeOf([...values, ...reference, ...planned, ...target], panel.limits);
  const yOf = (value) => top + (PANEL - GAP) * (high - value) / (high - low);
  const placed = (points) => points.map(([time, value]) => [xOf(time), yOf(value)]);
  const overTime = (column) => column.map((value, row) => [times[row], value]);
  const across = (value, colour, dashes) => stroke([[LEFT, yOf(value)], [right, yOf(value)]], colour, dashes);

  write(`${panel.name} = ${short(values.at(-1))}`, LEFT, top - 9, "left");
  for (const edge of [low, high]) {
    across(edge, COLOURS.grid);
    write(short(edge), LEFT - 6, yOf(edge) + (edge === low ? -4 : 4), "right");
  }
  panel.limits.filter((limit) => low <= limit && limit <= high).forEach((limit) => across(limit, COLOURS.bad, DASHES));
  target.forEach((value) => across(value, COLOURS.text, DASHES));
  stroke(placed(overTime(reference)), COLOURS.text, DASHES);
  stroke(placed(isInput ? held(times, values) : overTime(values)), isInput ? COLOURS.input : COLOURS.state);
  if (planned.length) stroke(placed(held(picture.plan.times, planned)).filter(([x]) => x <= right), COLOURS.plan);
}

function drawPackets(top, xOf, right) {
  const lanes = Object.keys(LINKS), middleOf = (link) => top + LANE * lanes.indexOf(link);
  for (const link of lanes) {
    stroke([[LEFT, middleOf(link)], [right, middleOf(link)]], COLOURS.grid);
    write(LINKS[link], LEFT - 6, middleOf(link), "right");
  }
  for (const [time, link, isLost] of picture.packets) {
    const x = xOf(time), y = middleOf(link);
    if (x < LEFT) continue;
    if (isLost) [-4, 4].forEach((slant) => stroke([[x - slant, y - 6], [x + slant, y + 6]], COLOURS.bad));
    else stroke([[x, y - 5], [x, y + 5]], COLOURS.state);
  }
}

function drawTimeAxis(top, first, last, xOf, right) {
  const power = 10 ** Math.floor(Math.log10((last - first) / 4));
  const step = power * [1, 2, 5, 10].find((factor) => (last - first) / (factor * power) <= 10);
  for (let count = Math.ceil(first / step); count * step < last; count++) {
    write(String(Number((count * step).toPrecision(12))), xOf(count * step), top, "center");
  }
  write(`time (${picture.time_unit})`, (LEFT + right) / 2, top + 18, "center");
}

function draw() {
  const times = picture.columns[0];
  if (!times.length) return;
  const width = canvas.clientWidth, right = width - RIGHT, packetsTop = GAP + PANEL * picture.panels.length;
  const axisTop = packetsTop + LANE * Object.keys(LINKS).length, scale = window.devicePixelRatio;
  [canvas.width, canvas.height] = [width * scale, (axisTop + AXIS) * scale];
  pen.scale(scale, scale);
  Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle", lineWidth: 1.3 });
  const first = times[0], last = first + (1 + AHEAD) * picture.window;
  const xOf = (time) => LEFT + (right - LEFT) * (time - first) / (last - first);
  picture.panels.forEach((panel, number) => drawPanel(panel, GAP + PANEL * number, xOf, right));
  drawPackets(packetsTop, xOf, right);
  drawTimeAxis(axisTop, first, last, xOf, right);
}

function tell(state) {
  const now = Number((picture.columns[0].at(-1) ?? 0).toPrecision(6)), { samples, plans, lost } = picture.counts;
  document.getElementById("name").textContent = document.title = picture.name;
  document.getElementById("status").textContent =
    `${state} at t = ${now} of ${picture.duration} ${picture.time_unit}: ${samples} samples, ${plans} plans, ${lost} lost.`;
}

async function refresh() {
  try {
    picture = await (await fetch("now.json")).json();
    if (picture) {
      tell(picture.status[0].toUpperCase() + picture.status.slice(1));
      draw();
    }
  } catch {
    if (picture?.status === "running") tell("No longer connected");
  }
  setTimeout(refresh, picture && picture.status !== "running" ? 2000 : 200);
}

refresh();
