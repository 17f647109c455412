// Numbers and times as the reader sees them.

const DAY_MS = 86_400_000;
// A smaller relative difference between two values is the solver's noise, and no effect.
const SOLVER_NOISE = 1e-5;

/** Return a quantile of sorted values, by linear interpolation. @param {Float64Array} sorted @param {number} level */
function quantile(sorted, level) {
  const place = level * (sorted.length - 1);
  const below = Math.floor(place);
  return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
}

/** Return a value to three digits, with a word for millions and more. @param {number} value */
function rounded(value) {
  const size = Math.abs(value);
  if (!Number.isFinite(value)) return "n/a";
  if (size >= 1e15 || (size < 1e-4 && size > 0)) return value.toExponential(1);
  const notation = size >= 1e6 ? "compact" : "standard";
  return value.toLocaleString("en", { maximumSignificantDigits: 3, notation, compactDisplay: "long" });
}

/** Return the label of a tick, as in 25k. @param {number} value */
function tick(value) {
  if (value !== 0 && Math.abs(value) < 1e-3) return value.toExponential(1);
  return value.toLocaleString("en", { maximumSignificantDigits: 4, notation: "compact" }).replace("K", "k");
}

/** Return the date of a time of the model. @param {string} origin @param {number} time */
function dateOf(origin, time) {
  return new Date(Date.parse(origin) + time * DAY_MS);
}

/** Return a time as a reader would say it: a date, or as in "day 74". @param {Contents} contents @param {number} time */
function moment({ origin, timeUnit }, time) {
  if (origin === null) return `${timeUnit.replace(/s$/, "") || "time"} ${Number(time.toPrecision(6))}`;
  return dateOf(origin, time).toLocaleDateString("en-GB", { dateStyle: "medium", timeZone: "UTC" });
}

/** Return a run as CSV, in the layout of `epigen run`. @param {Contents} contents @param {Run} run */
function csvOf({ columnCount, downloaded, grids, header, origin }, run) {
  const wholeDays = grids[0].every(Number.isInteger);
  const rows = grids[0].map((time, row) => {
    const date =
      origin === null
        ? []
        : [
            dateOf(origin, time)
              .toISOString()
              .slice(0, wholeDays ? 10 : 19),
          ];
    const values = downloaded.map((at) => run.table[row * columnCount + at]);
    return [time, ...date, ...values.map((value) => (Number.isNaN(value) ? "" : value))];
  });
  const names = header.map((name) => (/[",\n\r]/.test(name) ? `"${name.replaceAll('"', '""')}"` : name));
  return [names, ...rows].map((cells) => `${cells.join(",")}\n`).join("");
}
