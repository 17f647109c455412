// What the page's scripts share. They are joined into one script, and `contents.py` writes `Contents`.

type Plot = import("uplot");

/** A number of the model that the reader can move. */
interface Slider {
  /** The name by which `--set` and the page's address know it. */
  key: string;
  label: string;
  /** Its label among the strata of its param, or "" if the param has none. */
  stratum: string;
  unit: string;
  /** Its place among the compiled model's params. */
  index: number;
  /** Its value at the baseline, and if it follows a formula, the column of a run that has its value. */
  value: number;
  column: number | null;
  low: number;
  high: number;
  step: number;
  logarithmic: boolean;
  isDate: boolean;
  /** Whether no chart depends on it, as none does on the noise of observation. */
  isIdle: boolean;
}

/** Values by their places among the compiled model's params, with a row for each run. */
interface Values {
  indices: number[];
  rows: number[][];
}

interface Scenario {
  name: string;
  title: string;
  point: Values;
  draws: Values | null;
}

interface Chart {
  title: string;
  unit: string;
  /** The columns of a run that add up to the curve, the grid of that run, and the times of it that are shown. */
  columns: number[];
  grid: number;
  shown: number[];
  /** The figures that stand above the charts. */
  figures: Figure[];
  data: { times: number[]; values: number[] } | null;
  /** The engine's own curve at the defaults, at each `checkEvery` of the shown times. */
  expected: (number | null)[];
  checkEvery: number;
}

interface Contents {
  name: string;
  /** The compiled model, in base 64. Its functions begin with the name. */
  module: string;
  paramCount: number;
  columnCount: number;
  /** The lists of output times. The first is the model's own. */
  grids: number[][];
  /** The date of time 0 under calendar time, and otherwise the unit of time, if the model has one. */
  origin: string | null;
  timeUnit: string;
  sliders: Slider[];
  /** The baseline comes first. */
  scenarios: Scenario[];
  firstScenario: string;
  charts: Chart[];
  /** The header of the CSV file, and the column of a run that stands under each name after the time. */
  header: string[];
  downloaded: number[];
}

/** What the reader has chosen: a scenario, and the sliders that were moved, by their keys. */
interface Setting {
  scenario: string;
  moved: Map<string, number>;
}

type Figure = "peak" | "final" | "total";
type Figures = Record<Figure | "peakTime", number>;

/** One run: each slider's value, the table of its first grid, and each chart's curve and figures. */
interface Run {
  values: number[];
  table: Float64Array;
  curves: Float64Array[];
  figures: Figures[];
}

/** Many runs: each chart's band, and the figures of each draw, which are null where it failed. */
interface Bands {
  edges: { low: Float64Array; high: Float64Array }[];
  figures: (Figures[] | null)[];
}

interface Job {
  runs: Float64Array[];
  asBands: boolean;
}

type Reply = { error: string } | { result: Run | Bands };

/** The results of one setting. Its bands come later, and only under a posterior. */
interface Outcome {
  run: Run;
  bands: Bands | null;
}
