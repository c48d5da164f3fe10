// Draws the signals by which a scan was gated.

function gatingFigure({ rhythm, source, slice, unit, count, times, percent, bins, triggers }) {
  const where = test => percent.map((value, n) => test(bins[n]) ? value : null);
  const series = [{ x: times, y: percent, colour: "var(--ink)", line: true }];
  const layout = { xRange: [times[0], times.at(-1)], xLabel: `time (${unit})`, yLabel: "change at the centre of k-space (%)" };
  if (rhythm === "cardiac") {
    series.push({ name: "in a phase", x: times, y: where(bin => bin >= 0), colour: COLOURS[0] },
      { name: "left out", x: times, y: where(bin => bin < 0), colour: COLOURS[1] });
    return figure(`Heartbeat, slice ${slice}`, chart({ ...layout, series, marks: triggers }).nodes,
      `Ticks on the axis mark the triggers, which come from the ${source}.`);
  }
  for (let state = 0; state < count; state++) {
    series.push({ name: `state ${state}`, x: times, y: where(bin => bin === state), colour: segmentColour(state) });
  }
  return figure(`Breathing, slice ${slice}`, chart({ ...layout, series }).nodes,
    "Each readout has the colour of its state. State 0 is where the body dwells, which is taken for end-expiration.");
}

function showGating(curves) {
  document.getElementById("gating").hidden = !curves.length;
  document.getElementById("gating-charts").append(...curves.map(gatingFigure));
}
