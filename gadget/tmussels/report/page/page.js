// Fills the page from the report's data.

const { scan, course, images } = JSON.parse(document.getElementById("data").textContent);
const byId = id => document.getElementById(id);
const note = text => html("p", { className: "note wide" }, text);
const percent = (share, digits = 1) => share === null ? "unknown" : `${fixed(100 * share, digits)}%`;
const duration = seconds => seconds < 1 ? `${fixed(1000 * seconds, 0)} ms` : `${fixed(seconds, 2)} s`;
const STAGES = { girf: "Measured GIRF", response: "Fitted GIRF", align: "Alignment", lowrank: "Low rank", tracr: "TrACR", overlay: "Overlay",
  motion: "Rigid motion", fieldmap: "Field map", concomitant: "Concomitant fields", drift: "Frequency drift" };
const ANGLE_AXIS = { xRange: [0, 360], xTicks: [0, 90, 180, 270, 360], xLabel: "direction of travel (degrees)" };
const delayTerms = kind => ({ epi: ["xx"], volume: ["xx", "yy", "zz"] })[kind] ?? ["xx", "yy", "xy"];  // EPI lines run along x alone
const courseCharts = [];

function colourScale(low, high) {
  return [low, html("img", { src: scan.colours, alt: "" }), high];
}

function showFigures(image) {
  const card = (name, value, remark) => html("div", {}, html("dt", {}, name), html("dd", {}, value, html("small", {}, remark)));
  const { before = null, after } = image.background;
  const origin = image.applied.join() === "girf" ? "as the site measured it"
    : image.learnt ? `learnt on this ${scan.noun}` : `carried over from another ${scan.noun}`;
  const delayCard = terms => {
    const listed = delay => terms.map(term => fixed(delay[term], 2)).join(", ");
    return card(`Delay ${terms.join(", ")}`, listed(image.delay), "readout samples" + (image.delay_us ? `; ${listed(image.delay_us)} µs` : ""));
  };
  byId("figures").replaceChildren(
    card("Correction applied", image.applied.map(stage => STAGES[stage] ?? stage).join(" + ") || "None",
      image.failed ? "the correction failed on this image" : image.applied.length ? origin : "the nominal trajectory was used"),
    delayCard(delayTerms(image.kind)),
    ...(image.kind === "volume" ? [delayCard(["xy", "xz", "yz"])] : []),
    card("Background-to-object ratio", after === null ? "No background" : (before === null ? "" : `${percent(before)} → `) + percent(after),
      "mean outside over mean inside" + (image.kind === "volume" ? ", in the middle slice" : "")),
    card("Data residual", percent(image.residual), `what the image leaves unexplained; the noise is ${percent(image.noise)}`));
}

function showPictures(image) {
  const compared = image.before !== null;
  for (const id of ["before", "before-tag", "divider", "wipe-label", "difference-figure"]) byId(id).hidden = !compared;
  for (const viewer of document.querySelectorAll(".viewer")) viewer.style.aspectRatio = 1 / image.pictureAspect;
  byId("pictures").classList.toggle("planes", image.kind === "volume");
  byId("after").src = image.after;
  byId("window-text").textContent = (image.kind === "volume" ? "Planes through the middle: x–y, then x–z and y–z with z upwards. " : "")
    + (compared ? "Both share one window, " : "There is no uncorrected image to compare. The window is ")
    + `from 0 to ${Number(image.window.toPrecision(3))} at ×1. Raise the brightness to see streaks in the background.`;
  if (!compared) return;
  byId("before").src = image.before;
  byId("difference").src = image.difference;
  byId("difference-scale").replaceChildren(...colourScale(percent(-image.differenceLimit), `+${percent(image.differenceLimit)}`));
}

function showLines({ delay, eddy_phase: phase }) {
  byId("readouts").replaceChildren(html("p", { className: "wide" },
    `Each line lay ${fixed(delay.xx, 2)} samples ahead of its nominal place. Those along +kx had the phase `
    + `${fixed(phase?.x ?? 0, 2)} rad, and those along −kx the opposite. The phase maps show what varied beyond that.`));
}

function alongReadout({ times, along, across, phase }, unit) {
  const axis = { xRange: [times[0], times.at(-1)], xLabel: `time since the first sample (${unit})` };
  const series = [{ name: "in the direction of travel", x: times, y: along, colour: COLOURS[0] }, { name: "across it", x: times, y: across, colour: COLOURS[1] }];
  return [
    figure("Shift along a readout", chart({ ...axis, series, yLabel: "true − nominal (cycles per FOV)", span: 0.25 }).nodes,
      "What the GIRF does to one readout. A plain delay follows the gradient's strength; eddy currents lag behind it."),
    figure("Phase along a readout", chart({ ...axis, series: [{ x: times, y: phase, colour: COLOURS[2] }], yLabel: "phase (radians)", span: 0.2 }).nodes,
      "What B0 eddy currents add to the same readout."),
  ];
}

function showReadouts({ angles, along, across, phases, delay, delay_us, readout, undetermined }) {
  const parts = readout ? alongReadout(readout, delay_us ? "µs" : "samples") : [];
  if (along) {
    const x = Array.from({ length: 121 }, (_, n) => 3 * n), twice = x.map(degrees => degrees * Math.PI / 90);
    const mean = (delay.xx + delay.yy) / 2, half = (delay.xx - delay.yy) / 2;
    const series = [
      { x, y: twice.map(a => mean + half * Math.cos(a) + delay.xy * Math.sin(a)), colour: COLOURS[0], line: true },
      { x, y: twice.map(a => delay.xy * Math.cos(a) - half * Math.sin(a)), colour: COLOURS[1], line: true },
      { name: "along the readout", x: angles, y: along, colour: COLOURS[0] },
      { name: "across it", x: angles, y: across, colour: COLOURS[1] },
    ];
    parts.push(figure("Shift", chart({ ...ANGLE_AXIS, series, yLabel: "true − nominal (samples)", span: 0.5 }).nodes,
      "Dots are the shifts found. Lines are what the delay matrix alone would give."));
  }
  if (phases) {
    const series = [{ x: angles, y: phases, colour: COLOURS[2] }];
    parts.push(figure("Phase", chart({ ...ANGLE_AXIS, series, yLabel: "phase (radians)", span: 0.2 }).nodes,
      "The phase found on each readout. A B0 eddy current gives one sine wave per turn."));
  }
  if (!parts.length) parts.push(note(`No shift or phase was estimated for single readouts of this ${scan.noun}.`));
  if (undetermined.length) parts.push(note(`The data could not show these, so they stayed at zero: ${undetermined.join("; ")}.`));
  byId("readouts").replaceChildren(...parts);
}

function showLowRank({ angles, segments, singularValues, phaseMaps, phaseLimit, applied, aspect, kind }) {
  const isEpi = kind === "epi";
  const shown = phaseMaps ? " Below is what it found." : "";
  const unused = `This ${scan.noun} was made without T-MUSSELS, the low-rank correction. The default keeps it only where `
    + `it improves on the fitted errors, and method=lowrank runs it alone.${shown}`;
  const parts = applied.includes("lowrank") ? [] : [note(unused)];
  if (segments && !isEpi) {
    parts.push(figure("Segments", [star(angles, segments)], "Each readout's direction of travel. Those of one colour share a phase map."));
  }
  if (singularValues) {
    const x = singularValues.map((_, n) => n + 1), series = [{ x, y: singularValues, colour: COLOURS[0] }];
    parts.push(figure("Singular values of the Hankel matrix",
      chart({ series, xRange: [0, x.length], xLabel: "rank", yLabel: "share of the largest", log: true, span: 1 }).nodes,
      "They fall steeply when the segments differ only by smooth phases."));
  }
  if (phaseMaps) {
    const tiles = phaseMaps.map((src, n) => html("div", {},
      html("img", { src, alt: `Phase of segment ${n + 1}`, style: { borderColor: segmentColour(n), aspectRatio: 1 / aspect } }), String(n + 1)));
    const scale = html("div", { className: "scale" }, ...colourScale(`${fixed(-phaseLimit, 2)} rad`, `+${fixed(phaseLimit, 2)} rad`));
    const which = isEpi && phaseMaps.length === 2 ? "1 is the lines along +kx, and 2 those along −kx. " : "";
    parts.push(figure("Phase maps", [html("div", { className: "tiles" }, ...tiles), scale],
      `${which}Each map is the phase that a segment sees, less the mean of all, and is black outside the object.`,
      isEpi ? "" : "wide"));
  }
  byId("lowrank").replaceChildren(...parts);
}

function showFieldMap({ fieldMap, fieldLimit, fieldSource, aspect, kind }) {
  byId("fields").hidden = !fieldMap;
  if (!fieldMap) return;
  const picture = html("div", { className: "viewer", style: { aspectRatio: 1 / aspect } }, html("img", { src: fieldMap, alt: "Field map" }));
  const scale = html("div", { className: "scale" }, ...colourScale(`${fixed(-fieldLimit, 0)} Hz`, `+${fixed(fieldLimit, 0)} Hz`));
  byId("field-map").replaceChildren(figure("Field map", [picture, scale],
    `The field ${kind === "volume" ? "in the middle slice " : ""}was taken ${fieldSource}. It is black outside the object.`));
}

function showMotion({ motion, poses }) {
  byId("motion").hidden = !motion;
  if (!motion) return;
  const parts = [];
  const plot = (title, curves, word, yLabel, caption) => {
    const axes = curves.length === 1 ? ["z"] : ["x", "y", "z"];
    const series = curves.map((y, n) => ({ name: `${word} ${axes[n]}`, x: poses.readouts, y, colour: COLOURS[n] }));
    const axis = { xRange: [0, poses.readouts.at(-1)], xLabel: "readout", marks: motion.left_out.flat() };
    parts.push(figure(title, chart({ ...axis, series, yLabel, span: 1 }).nodes, caption));
  };
  if (poses) {
    plot("Translation", poses.translations, "along", "pixels", "From the pose that the image shows.");
    plot("Rotation", poses.rotations, "about", "degrees", "Around the image's centre. A positive turn about z takes x towards y.");
  }
  const runs = motion.left_out.map(([first, last]) => `${first} to ${last}`);
  if (runs.length) parts.push(note(`No pose explains readouts ${runs.join(", ")}, so the image leaves them out.`));
  byId("poses").replaceChildren(...parts);
}

function showImage() {
  const image = images[byId("choice").value];
  byId("chosen").textContent = [`${image.number} of ${scan.count}`, ...scan.counters.map(name => `${name} ${image.counters[name]}`)].join(" · ");
  showFigures(image);
  showPictures(image);
  (image.kind === "epi" ? showLines : showReadouts)(image);
  showMotion(image);
  showFieldMap(image);
  showLowRank(image);
  showWindow();
  for (const one of courseCharts) one.point(image.number);
}

function planes() {
  const { borders } = images[byId("choice").value];
  return borders.slice(1).map((right, n) => [borders[n], right]);
}

function showWindow() {
  const wipe = byId("wipe").value / 100, gain = 2 ** byId("gain").value;
  const cuts = planes().map(([left, right]) => [left, left + wipe * (right - left)].map(share => `${100 * share}%`));
  byId("before").style.clipPath = `polygon(${cuts.map(([from, to]) => `${from} 0%, ${from} 100%, ${to} 100%, ${to} 0%`).join(", ")})`;
  byId("divider").replaceChildren(...cuts.map(([, left]) => html("div", { style: { left } })));
  byId("before").style.filter = byId("after").style.filter = `brightness(${gain})`;
  byId("gain-text").textContent = `×${fixed(gain, 1)}`;
}

function goTo(number) {
  const distances = images.map(image => Math.abs(image.number - number));
  byId("choice").value = distances.indexOf(Math.min(...distances));
  showImage();
}

function showCourse() {
  const x = course.map(one => one.number), column = read => course.map(one => read(one) ?? null);
  const add = (title, yLabel, span, columns, caption) => {
    const series = Object.entries(columns).map(([name, y], n) => ({ name, x, y, colour: COLOURS[n] }))
      .filter(({ y }) => y.some(value => value !== null));
    const marks = x.filter((_, n) => course[n].learnt);
    const one = chart({ series, xRange: [0.5, scan.count + 0.5], xLabel: scan.noun, yLabel, span, marks, onPick: goTo });
    courseCharts.push(one);
    byId("course-charts").append(figure(title, one.nodes, caption));
  };
  const inPercent = read => column(read).map(share => share === null ? null : 100 * share);
  const delays = Object.fromEntries(delayTerms(scan.kind).map(name => [name, column(one => one.delay[name])]));
  add("Delay", "samples", 0.5, delays, "A slow slope is the gradients warming up.");
  add("Data residual", "% of the data", 1, { residual: inPercent(one => one.residual), noise: inPercent(one => one.noise) }, "A rise means that the model has stopped fitting, as after motion.");
  add("Background-to-object ratio", "%", 1, { after: inPercent(one => one.background.after), before: inPercent(one => one.background.before) },
    "Streaks and ghosts raise it. Noise sets its floor.");
  add("Reconstruction time", "seconds", 0.01, { "": column(one => one.seconds) }, `For each ${scan.noun}.`);
}

function showResponse({ plots, notShown }) {
  byId("response").hidden = false;
  byId("girf").src = plots;
  byId("girf-text").textContent = "What this scan shows, beyond any given GIRF. Each band is two standard errors wide on either side. "
    + (notShown.length ? `It shows little of ${notShown.join("; ")}.` : "");
}

function showTables() {
  const row = (name, ...cells) => html("tr", {}, html("th", {}, name), ...cells.map(cell => html("td", {}, cell)));
  const bar = seconds => html("div", { className: "bar", style: { width: `${Math.min(100, 100 * seconds / (scan.seconds || 1))}%` } });
  byId("timings").append(row("whole scan", duration(scan.seconds), bar(scan.seconds)),
    ...scan.timings.map(([stage, seconds]) => row(stage, duration(seconds), bar(seconds))));
  byId("overview").hidden = !scan.facts.length;
  byId("facts").append(...scan.facts.map(([name, text]) => row(name, text)));
  byId("settings").append(...scan.settings.map(([name, value]) => row(name, value)));
  byId("warnings").hidden = !scan.warnings.length;
  byId("warning-list").append(...scan.warnings.map(([text, where]) => html("li", {}, text, " ", html("span", { className: "note" }, where))));
}

byId("verdict").textContent = scan.verdict;
byId("verdict").classList.toggle("check", scan.needsCheck);
byId("summary").textContent = scan.summary;
byId("noun").textContent = scan.noun;
byId("footer").textContent = `tmussels ${scan.version}. For research use, not for diagnosis.`;
showTables();
showGating(scan.gating);
if (scan.girf) showResponse(scan.girf);
byId("detail").hidden = !images.length;
byId("chooser").hidden = byId("course").hidden = scan.count < 2;
if (scan.count > 1) showCourse();
if (images.length) {
  byId("choice").max = images.length - 1;
  if (images.length < scan.count) {
    byId("kept").textContent = `To stay small, this page holds the pictures of ${images.length} ${scan.noun}s, spread over the scan.`;
  }
  byId("choice").addEventListener("input", showImage);
  byId("wipe").addEventListener("input", showWindow);
  byId("gain").addEventListener("input", showWindow);
  for (const kind of ["pointerdown", "pointermove"]) {
    byId("compare").addEventListener(kind, event => {
      if (!event.buttons) return;
      const box = byId("compare").getBoundingClientRect();
      const share = (event.clientX - box.left) / box.width;
      const [left, right] = planes().find(([, end]) => share <= end) ?? planes().at(-1);
      byId("wipe").value = 100 * (share - left) / (right - left);
      showWindow();
    });
  }
  showImage();
}
