"use strict";
// Elements and charts. Text enters the page only as text nodes, so nothing from a scan can become markup.

const COLOURS = ["var(--first)", "var(--second)", "var(--third)"];

function html(tag, properties = {}, ...children) {
  const { style, ...rest } = properties;
  const node = Object.assign(document.createElement(tag), rest);
  Object.assign(node.style, style);
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function fixed(value, digits) {
  if (value === null) return "unknown";
  return (Number(value.toFixed(digits)) || 0).toFixed(digits).replace("-", "−");
}

function figure(title, body, caption, className = "") {
  return html("figure", { className }, html("h3", {}, title), ...body, html("figcaption", {}, caption));
}

// Round values that cover low to high in about five steps.
function ticks(low, high, leastStep = 0) {
  const rough = Math.max((high - low) / 5, leastStep), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough * 0.999);
  const first = Math.floor(low / step + 1e-9), last = Math.ceil(high / step - 1e-9);
  return Array.from({ length: last - first + 1 }, (_, n) => Number(((first + n) * step).toPrecision(10)));
}

// series: [{name, x, y, colour, line}]. Points whose y is null are left out.
// The y axis holds zero and spans at least `span`, so that noise is not blown up into a finding.
function chart({ series, xRange, xTicks, xLabel, yLabel, span = 0, log = false, marks = [], onPick }) {
  const width = 520, height = 270, left = 56, right = 14, top = 10, bottom = 42;
  const points = series.map(({ x, y }) => y
    .map((value, n) => [x[n], value])
    .filter(([, value]) => value !== null && (!log || value > 0))
    .map(([at, value]) => [at, log ? Math.log10(value) : value]));
  const values = points.flat().map(point => point[1]);
  let low = Math.min(0, ...values), high = Math.max(0, ...values);
  const missing = Math.max((span || 1e-3) - (high - low), 0);
  if (log) low -= missing; else if (low < 0) { low -= missing / 2; high += missing / 2; } else high += missing;
  const yTicks = ticks(low, high, log ? 1 : 0);
  const toX = x => left + (width - left - right) * (x - xRange[0]) / (xRange[1] - xRange[0] || 1);
  const toY = y => top + (height - top - bottom) * (yTicks.at(-1) - y) / (yTicks.at(-1) - yTicks[0]);

  const plot = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${yLabel} against ${xLabel}` });
  for (const y of yTicks) {
    const label = String(!log ? y : y < -2 ? `1e${y}` : Number((10 ** y).toPrecision(1))).replace("-", "−");
    plot.append(svg("line", { class: "grid", x1: left, x2: width - right, y1: toY(y), y2: toY(y) }),
      svg("text", { x: left - 7, y: toY(y) + 4, "text-anchor": "end" }, label));
  }
  for (const x of (xTicks ?? ticks(...xRange, 1)).filter(x => x >= xRange[0] && x <= xRange[1])) {
    plot.append(svg("line", { class: "grid", x1: toX(x), x2: toX(x), y1: top, y2: height - bottom }),
      svg("text", { x: toX(x), y: height - bottom + 18, "text-anchor": "middle" }, String(x)));
  }
  plot.append(svg("text", { x: (left + width - right) / 2, y: height - 5, "text-anchor": "middle" }, xLabel),
    svg("text", { transform: `translate(12 ${(top + height - bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel),
    svg("path", { d: marks.map(x => `M${toX(x)} ${height - bottom}v6`).join(""), stroke: "var(--ink)" }));
  series.forEach(({ colour, line }, n) => {
    const at = points[n].map(([x, y]) => `${toX(x).toFixed(1)} ${toY(y).toFixed(1)}`);
    const dot = at.length > 300 ? 2.5 : at.length > 40 ? 4 : 6;
    plot.append(svg("path", {
      class: "series", d: line ? `M${at.join("L")}` : at.map(point => `M${point}h0`).join(""),
      fill: "none", stroke: colour, "stroke-width": line ? 1.2 : dot, "stroke-linecap": "round", opacity: line ? 0.6 : 0.9,
    }));
  });

  const cursor = svg("line", { class: "cursor", y1: top, y2: height - bottom });
  if (onPick) {
    plot.append(cursor);
    plot.addEventListener("click", event => {
      const box = plot.getBoundingClientRect(), x = (event.clientX - box.left) * width / box.width;
      onPick(xRange[0] + (xRange[1] - xRange[0]) * (x - left) / (width - left - right));
    });
  }
  const legend = html("div", { className: "legend" }, ...series.filter(one => one.name).map(
    one => html("span", {}, html("i", { style: { background: one.colour } }), one.name)));
  return { nodes: [legend, plot], point: x => ["x1", "x2"].forEach(end => cursor.setAttribute(end, toX(x))) };
}

const segmentColour = segment => `hsl(${(210 + 137.5 * segment) % 360} 62% 50%)`;

// Each readout as a ray towards its direction of travel, with ky growing downwards as in the image.
function star(angles, segments) {
  const plot = svg("svg", { viewBox: "-260 -135 520 289", role: "img", "aria-label": "Readouts by segment" });
  angles.forEach((degrees, n) => {
    const x = Math.cos(degrees * Math.PI / 180), y = Math.sin(degrees * Math.PI / 180);
    plot.append(svg("line", { x1: 16 * x, y1: 16 * y, x2: 128 * x, y2: 128 * y, stroke: segmentColour(segments[n]), "stroke-width": 1.3 }));
  });
  plot.append(svg("text", { x: 135, y: 4 }, "+kx"), svg("text", { x: 0, y: 146, "text-anchor": "middle" }, "+ky"));
  return plot;
}
