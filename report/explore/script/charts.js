// One chart of a series over time: the present setting beside the baseline, with any band, pin and data.

const CHART_HEIGHT = 230;

/** Return a colour of the style sheet, which follows the reader's theme. @param {string} name */
function colour(name) {
  return () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

class ChartView {
  /** @param {Contents} contents @param {number} number its place among the charts @param {HTMLElement} parent */
  constructor(contents, number, parent) {
    const chart = contents.charts[number];
    const times = chart.shown.map((row) => contents.grids[chart.grid][row]);
    const { origin, timeUnit } = contents;
    const observed = new Map(chart.data?.times.map((time, at) => [time, chart.data?.values[at] ?? null]));
    this.number = number;
    this.x = origin === null ? times : times.map((time) => dateOf(origin, time).getTime() / 1000);
    this.data = times.map((time) => observed.get(time) ?? null);

    const readout = element("small", { className: "readout" });
    const caption = element("figcaption", {}, chart.title, " ", element("small", {}, chart.unit), readout);
    const holder = element("div", { role: "img", ariaLabel: `A chart of ${chart.title} over time` });
    parent.append(element("figure", {}, caption, holder));

    const axis = {
      stroke: colour("faint"),
      grid: { stroke: colour("grid"), width: 1 },
      ticks: { show: false },
    };
    const plain = (/** @type {Plot} */ _, /** @type {number[]} */ ticks) => ticks.map(String);
    const dates = [
      [365 * 86400, "{YYYY}", null, null, null, null, null, null, 1],
      [28 * 86400, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
      [0, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
    ];
    const along =
      origin === null
        ? { values: plain, label: timeUnit || "time", size: 24, labelSize: 20 }
        : { values: dates, size: 44 };
    const noDots = { points: { show: false }, pxAlign: false };
    this.plot = new uPlot(
      {
        width: holder.clientWidth,
        height: CHART_HEIGHT,
        pxAlign: false,
        legend: { show: false },
        cursor: { y: false, drag: { x: false }, points: { show: false } },
        tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
        scales: {
          x: { time: origin !== null },
          y: { range: (_, least, most) => [Math.min(0, least), most > 0 ? 1.05 * most : least < 0 ? 0 : 1] },
        },
        axes: [
          { ...axis, ...along, space: 60, grid: { show: false }, labelFont: "12px system-ui" },
          { ...axis, values: (_, ticks) => ticks.map(tick), size: 52 },
        ],
        series: [
          {},
          { ...noDots, stroke: "transparent" },
          { ...noDots, stroke: "transparent" },
          { ...noDots, stroke: colour("baseline"), width: 4 },
          { ...noDots, stroke: colour("pinned"), width: 2, dash: [6, 4] },
          { ...noDots, stroke: colour("present"), width: 2.5 },
          { stroke: colour("ink"), paths: () => null, points: { show: true, size: 5, fill: colour("ink") } },
        ],
        bands: [{ series: [2, 1], fill: colour("band") }],
        hooks: {
          setCursor: [
            ({ cursor: { idx }, data }) => {
              const value = idx == null ? null : data[5]?.[idx];
              readout.textContent =
                idx == null || value == null ? "" : `${moment(contents, times[idx])}: ${rounded(value)}`;
            },
          ],
        },
      },
      [],
      holder,
    );
    new ResizeObserver(() => this.plot.setSize({ width: holder.clientWidth, height: CHART_HEIGHT })).observe(
      holder,
    );
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.plot.redraw(false));
  }

  /** @param {Outcome | null} present @param {Outcome} baseline @param {Outcome | null} pinned */
  show(present, baseline, pinned) {
    const edges = present?.bands?.edges[this.number];
    const [base, pin, own] = [baseline, pinned, present].map((outcome) => outcome?.run.curves[this.number]);
    const lines = [edges?.low, edges?.high, base, pin, own].map((curve) =>
      this.x.map((_, at) => (curve && Number.isFinite(curve[at]) ? curve[at] : null)),
    );
    this.plot.setData([this.x, ...lines, this.data]);
  }
}
