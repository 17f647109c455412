// The worker, which runs the compiled model so that no run can freeze the page.

const BAND = [0.05, 0.95];

/** The compiled model, with room in its memory for one run. */
class CompiledModel {
  /** @param {Contents} contents */
  constructor(contents) {
    const bytes = Uint8Array.from(atob(contents.module), (letter) => letter.charCodeAt(0));
    /** @type {Record<string, any>} */
    this.exports = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports;
    this.exports._initialize();
    this.contents = contents;
    const longest = Math.max(...contents.grids.map((times) => times.length));
    this.given = this.allocate(contents.paramCount);
    this.times = this.allocate(longest);
    this.table = this.allocate(longest * contents.columnCount);
  }

  /** Return the address of room for so many numbers. @param {number} count @returns {number} */
  allocate(count) {
    return this.exports.malloc(8 * count + 8);
  }

  /** Return a view of numbers in the model's memory. @param {number} address @param {number} count */
  numbers(address, count) {
    return new Float64Array(this.exports.memory.buffer, address, count);
  }

  /** Return the table of a run with the params that are in memory. @param {number[]} times */
  simulate(times) {
    const { name, columnCount } = this.contents;
    this.numbers(this.times, times.length).set(times);
    const code = this.exports[`${name}_simulate`](this.given, this.times, times.length, this.table);
    if (code !== 0) {
      const text = new Uint8Array(this.exports.memory.buffer, this.exports[`${name}_message`](code));
      throw new Error(new TextDecoder().decode(text.subarray(0, text.indexOf(0))));
    }
    return this.numbers(this.table, times.length * columnCount).slice();
  }

  /** Run the model. A param that is NaN takes its default. @param {Float64Array} given @returns {Run} */
  run(given) {
    const { charts, columnCount, grids, paramCount, sliders } = this.contents;
    this.numbers(this.given, paramCount).set(given);
    const tables = grids.map((times) => this.simulate(times));
    const values = sliders.map(({ column, index, value }) =>
      !Number.isNaN(given[index]) ? given[index] : column === null ? value : tables[0][column],
    );
    const curves = charts.map(({ columns, grid, shown }) =>
      Float64Array.from(shown, (row) =>
        columns.reduce((sum, at) => sum + tables[grid][row * columnCount + at], 0),
      ),
    );
    const figures = charts.map((chart, at) => figuresOf(curves[at], chart, grids[chart.grid]));
    return { values, table: tables[0], curves, figures };
  }

  /** Run each draw, and leave out of the bands those that fail. @param {Float64Array[]} draws @returns {Bands} */
  bands(draws) {
    const runs = draws.map((given) => {
      try {
        const { curves, figures } = this.run(given);
        return { curves, figures };
      } catch {
        return null;
      }
    });
    const whole = runs.filter((run) => run !== null);
    const edges = this.contents.charts.map((chart, at) => {
      const sorted = chart.shown.map((_, row) =>
        Float64Array.from(whole, (run) => run.curves[at][row]).sort(),
      );
      const [low, high] = BAND.map((level) => Float64Array.from(sorted, (values) => quantile(values, level)));
      return { low, high };
    });
    return { edges, figures: runs.map((run) => run && run.figures) };
  }
}

/**
 * Return a curve's peak, the time of that, its last value and its sum.
 * @param {Float64Array} curve @param {Chart} chart @param {number[]} times @returns {Figures}
 */
function figuresOf(curve, chart, times) {
  const peak = curve.reduce((most, value) => (value > most ? value : most), -Infinity);
  // On a plateau, as when all beds are full, the highest point is the solver's noise.
  const top = curve.findIndex((value) => value >= peak - SOLVER_NOISE * Math.abs(peak));
  const total = curve.reduce((sum, value) => sum + value, 0);
  return { peak, peakTime: times[chart.shown[top]], final: curve[curve.length - 1], total };
}

/** Answer the page: its first message is the contents, and each later one a job. */
function serve() {
  /** @type {CompiledModel | null} */
  let model = null;
  /** @type {Contents} */
  let contents;
  onmessage = ({ data }) => {
    if ("module" in data) {
      contents = data;
      return;
    }
    try {
      model ??= new CompiledModel(contents);
      postMessage({ result: data.asBands ? model.bands(data.runs) : model.run(data.runs[0]) });
    } catch (error) {
      // After a trap, the model's memory cannot be trusted.
      model = error instanceof WebAssembly.RuntimeError ? null : model;
      postMessage({ error: error instanceof Error ? error.message : String(error) });
    }
  };
}
