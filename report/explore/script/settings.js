// A setting as the page's address holds it, and as the compiled model takes it.

const MOVED = "set.";

/** Return a setting as the query of an address. @param {Setting} setting */
function queryOf({ scenario, moved }) {
  const query = new URLSearchParams({ scenario });
  for (const [key, value] of moved) query.append(MOVED + key, String(value));
  return query;
}

/**
 * Return the setting that a query names. What cannot be read is left out, and added to `faults`.
 * @param {Contents} contents @param {URLSearchParams} query @param {string[]} faults @returns {Setting}
 */
function settingOf(contents, query, faults) {
  const setting = { scenario: contents.firstScenario, moved: new Map() };
  for (const [name, text] of query) {
    const slider = contents.sliders.find(({ key }) => MOVED + key === name);
    const value = text.trim() ? Number(text) : NaN;
    if (name === "scenario" && contents.scenarios.some((known) => known.name === text))
      setting.scenario = text;
    else if (slider && Number.isFinite(value)) setting.moved.set(slider.key, value);
    else if (name !== "pin") faults.push(`${name}=${text}`.slice(0, 60));
  }
  return setting;
}

/** @param {Contents} contents @param {Setting} setting */
function scenarioOf({ scenarios }, setting) {
  return scenarios.find(({ name }) => name === setting.scenario) ?? scenarios[0];
}

/**
 * Return the params of each run: the scenario's values, with the moved sliders over them, and NaN elsewhere.
 * @param {Contents} contents @param {Setting} setting @param {Values} values
 */
function runsOf({ paramCount, sliders }, { moved }, { indices, rows }) {
  return rows.map((row) => {
    const params = new Float64Array(paramCount).fill(NaN);
    indices.forEach((index, at) => (params[index] = row[at]));
    for (const { key, index } of sliders) params[index] = moved.get(key) ?? params[index];
    return params;
  });
}

/** Return a setting in a few words. @param {Contents} contents @param {Setting} setting */
function wordsFor(contents, setting) {
  const changes = contents.sliders.flatMap(({ key, isDate }) => {
    const value = setting.moved.get(key);
    return value === undefined ? [] : [`${key} = ${isDate ? moment(contents, value) : rounded(value)}`];
  });
  return [setting.scenario, ...changes].join(", ");
}
