// The headline figures: each chart's peak, final value or total, and how much of it is averted.

/** Return the central 90% of these values as text. @param {number[]} values */
function interval(values) {
  const sorted = Float64Array.from(values).sort();
  return `${rounded(quantile(sorted, 0.05))} to ${rounded(quantile(sorted, 0.95))}`;
}

/**
 * Return how a figure differs from that of the setting it is compared with, draw by draw if there are draws.
 * @param {Outcome} outcome @param {Outcome} other @param {string} otherName
 * @param {(figures: Figures[]) => number} pick
 */
function difference(outcome, other, otherName, pick) {
  const before = pick(other.run.figures);
  const averted = before - pick(outcome.run.figures);
  if (Math.abs(averted) <= SOLVER_NOISE * Math.abs(before)) return `the same as ${otherName}`;
  const share = Math.abs(averted / before);
  const inPercent = share < 100 ? ` (${rounded(100 * share)}%)` : "";
  const text = `${rounded(Math.abs(averted))}${inPercent} ${averted > 0 ? "less" : "more"} than ${otherName}`;
  const pairs = (outcome.bands?.figures ?? []).flatMap((own, draw) => {
    const theirs = other.bands?.figures[draw];
    return own && theirs ? [Math.sign(averted) * (pick(theirs) - pick(own))] : [];
  });
  return pairs.length ? `${text}; 90%: ${interval(pairs)}` : text;
}

/**
 * Return a tile for each headline figure.
 * @param {Contents} contents @param {Outcome} outcome @param {Outcome | null} other @param {string} otherName
 */
function tiles(contents, outcome, other, otherName) {
  return contents.charts.flatMap((chart, at) =>
    chart.figures.map((figure) => {
      const own = outcome.run.figures[at];
      const end = moment(contents, contents.grids[chart.grid][chart.shown[chart.shown.length - 1]]);
      const when = {
        peak: `at the peak, on ${moment(contents, own.peakTime)}`,
        final: `on ${end}`,
        total: `in all, up to ${end}`,
      };
      const unit = figure === "total" ? "" : chart.unit;
      const pick = (/** @type {Figures[]} */ figures) => figures[at][figure];
      const drawn = (outcome.bands?.figures ?? []).filter((figures) => figures !== null).map(pick);
      // What is left of a wave at the end can be 1e-17, which is nothing to a reader.
      const value = Math.abs(own[figure]) < SOLVER_NOISE * Math.abs(own.peak) ? 0 : own[figure];
      return element(
        "div",
        { className: "tile" },
        element("span", { className: "name" }, chart.title),
        element("strong", {}, rounded(value)),
        element("span", {}, [unit, when[figure]].filter(Boolean).join(", ")),
        element("span", {}, drawn.length ? `90% interval: ${interval(drawn)}` : ""),
        element("span", { className: "change" }, other ? difference(outcome, other, otherName, pick) : ""),
      );
    }),
  );
}
