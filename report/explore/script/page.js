// The page itself: it keeps the reader's setting, asks for runs, and shows their results.

// The page and the engine solve to tolerances far under this share of a curve's largest value.
const AGREEMENT = 1e-3;
// Browsers limit how often the address may change, and the bands are too slow to follow a moving slider.
const REST_MS = 150;

/** Return the title of a chart whose curve is not the engine's, if any. @param {Contents} contents @param {Run} run */
function disagreement({ charts }, run) {
  return charts.find(({ expected, checkEvery }, at) => {
    const size = Math.max(...expected.map((value) => Math.abs(value ?? 0)));
    const agrees = (/** @type {number | null} */ value, /** @type {number} */ row) =>
      value === null || Math.abs(run.curves[at][row * checkEvery] - value) <= AGREEMENT * size + 1e-9;
    return !expected.every(agrees);
  })?.title;
}

class Page {
  /** @param {Contents} contents @param {Runner[]} runners one for single runs, and one for bands @param {Outcome} baseline */
  constructor(contents, [single, many], baseline) {
    this.contents = contents;
    this.single = single;
    this.many = many;
    this.baseline = baseline;
    /** @type {Setting} */
    this.setting = { scenario: contents.firstScenario, moved: new Map() };
    /** @type {Outcome | null} It is null while the model fails. */
    this.present = null;
    /** @type {{ setting: Setting, outcome: Outcome } | null} */
    this.pinned = null;
    this.rest = 0;
    this.charts = contents.charts.map((_, at) => new ChartView(contents, at, byId("charts")));
    this.controls = contents.sliders.map(
      (slider, at) => new SliderControl(contents, slider, at, (value) => this.move(slider.key, value)),
    );
    this.choices = contents.scenarios.map(({ name }) =>
      element("input", { type: "radio", name: "scenario", value: name }),
    );
    this.addControls();
  }

  addControls() {
    byId("sliders").append(...grouped(this.controls));
    this.contents.scenarios.forEach(({ name, title }, at) => {
      this.choices[at].onchange = () => this.choose(name);
      byId("scenarios").append(element("label", {}, this.choices[at], title || name));
    });
    byId("scenarios").hidden = this.choices.length < 2;
    byId("reset").onclick = () => this.change({ scenario: this.contents.firstScenario, moved: new Map() });
    byId("pin").onclick = () => this.togglePin();
    byId("download").onclick = () => this.download();
    addEventListener("hashchange", () => this.followAddress());
  }

  /** @param {string} key @param {number | null} value */
  move(key, value) {
    const moved = new Map(this.setting.moved);
    if (value === null) moved.delete(key);
    else moved.set(key, value);
    this.change({ ...this.setting, moved });
  }

  /** Take a scenario. The sliders that it sets go to its values, and the others stay. @param {string} scenario */
  choose(scenario) {
    const setting = { scenario, moved: new Map(this.setting.moved) };
    const { indices } = scenarioOf(this.contents, setting).point;
    for (const { key, index } of this.contents.sliders)
      if (indices.includes(index)) setting.moved.delete(key);
    this.change(setting);
  }

  togglePin() {
    this.pinned = this.pinned || !this.present ? null : { setting: this.setting, outcome: this.present };
    this.writeAddress();
    this.show();
  }

  download() {
    if (!this.present) return;
    const href = URL.createObjectURL(
      new Blob([csvOf(this.contents, this.present.run)], { type: "text/csv" }),
    );
    element("a", { href, download: `${this.contents.name}.csv` }).click();
  }

  /** @param {Setting} setting */
  runOnce(setting) {
    const { point } = scenarioOf(this.contents, setting);
    return this.single.run({ runs: runsOf(this.contents, setting, point), asBands: false });
  }

  /** Run a setting's draws, if it has any, and show their bands. @param {Setting} setting @param {Outcome} outcome */
  async addBands(setting, outcome) {
    const { draws } = scenarioOf(this.contents, setting);
    if (!draws || outcome.bands) return;
    const reply = await this.many.run({ runs: runsOf(this.contents, setting, draws), asBands: true });
    if (reply && "result" in reply) {
      outcome.bands = /** @type {Bands} */ (reply.result);
      this.show();
    }
  }

  /** Add the bands that are still missing, the present setting's first. @param {Setting} setting */
  async addAllBands(setting) {
    const { baseline, pinned, present } = this;
    if (present) await this.addBands(setting, present);
    if (pinned && setting === this.setting) await this.addBands(pinned.setting, pinned.outcome);
    if (setting === this.setting) await this.addBands(baselineOf(this.contents), baseline);
  }

  /** Run a new setting and show it. @param {Setting} setting */
  async change(setting) {
    this.setting = setting;
    clearTimeout(this.rest);
    byId("results").ariaBusy = "true";
    const reply = await this.runOnce(setting);
    if (!reply) return;
    const failed = "error" in reply;
    this.present = failed ? null : { run: /** @type {Run} */ (reply.result), bands: null };
    say(
      "failure",
      failed ? `The model cannot run with these values: ${reply.error}. Change or reset them.` : "",
    );
    this.show();
    if (setting !== this.setting) return;
    byId("results").ariaBusy = "false";
    this.rest = setTimeout(() => {
      this.writeAddress();
      this.addAllBands(setting);
    }, REST_MS);
  }

  show() {
    const { baseline, contents, pinned, present, setting } = this;
    const isBaseline = setting.scenario === contents.scenarios[0].name && !setting.moved.size;
    const other = pinned?.outcome ?? (isBaseline ? null : baseline);
    const otherName = pinned ? "the pinned setting" : "the baseline";
    byId("tiles").replaceChildren(...(present ? tiles(contents, present, other, otherName) : []));
    for (const chart of this.charts) chart.show(present, baseline, pinned?.outcome ?? null);
    for (const choice of this.choices) choice.checked = choice.value === setting.scenario;
    this.controls.forEach((control, at) => {
      const moved = setting.moved.get(control.slider.key);
      control.show(moved ?? (present ?? baseline).run.values[at], moved !== undefined);
    });
    const failures = present?.bands?.figures.filter((figures) => figures === null).length;
    say(
      "failed-draws",
      failures ? `The model failed in ${failures} of the draws, which the bands leave out.` : "",
    );
    say("pinned-key", pinned ? `Pinned: ${wordsFor(contents, pinned.setting)}` : "");
    byId("pin").textContent = pinned ? "Unpin" : "Pin to compare";
    byId("pin").toggleAttribute("disabled", !present && !pinned);
    byId("download").toggleAttribute("disabled", !present);
  }

  writeAddress() {
    const query = queryOf(this.setting);
    if (this.pinned) query.append("pin", String(queryOf(this.pinned.setting)));
    // In a notebook's frame the page has no address of its own.
    if (location.protocol !== "about:") history.replaceState(null, "", `#${query}`);
  }

  /** Take the setting, and any pinned one, from the address. */
  async followAddress() {
    const query = new URLSearchParams(location.hash.slice(1));
    /** @type {string[]} */
    const faults = [];
    this.pinned = null;
    if (query.has("pin")) {
      const setting = settingOf(this.contents, new URLSearchParams(query.get("pin") ?? ""), faults);
      const reply = await this.runOnce(setting);
      if (reply && "result" in reply)
        this.pinned = { setting, outcome: { run: /** @type {Run} */ (reply.result), bands: null } };
      else faults.push("the pinned setting");
    }
    const setting = settingOf(this.contents, query, faults);
    say(
      "damaged",
      faults.length
        ? `Part of this link could not be used, and is left out: ${faults.slice(0, 5).join(", ")}.`
        : "",
    );
    await this.change(setting);
  }
}

/** @param {Contents} contents @returns {Setting} */
function baselineOf({ scenarios }) {
  return { scenario: scenarios[0].name, moved: new Map() };
}

/** Repeat the engine's own run, and open the page only if the two agree. */
async function start() {
  /** @type {Contents} */
  const contents = JSON.parse(byId("contents").textContent);
  const runners = [0, 1].map(() => new Runner(contents, byId("solver").textContent));
  const runs = runsOf(contents, baselineOf(contents), contents.scenarios[0].point);
  const reply = await runners[0].run({ runs, asBands: false });
  if (!reply || "error" in reply) throw new Error(reply?.error);
  const run = /** @type {Run} */ (reply.result);
  const wrong = disagreement(contents, run);
  if (wrong !== undefined) throw new Error(`its "${wrong}" differs from that of the run that epigen made`);
  byId("explorer").hidden = false;
  await new Page(contents, runners, { run, bands: null }).followAddress();
}

/** Show why the page cannot be trusted, in the place of everything else. @param {Error} error */
function refuse(error) {
  byId("explorer").hidden = true;
  say("refusal", `The model does not run correctly in this browser, so nothing is shown: ${error.message}.`);
}
