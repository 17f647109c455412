// The sliders, each with a box for typing and a way back to its default.

const LOG_POSITIONS = 200;

class SliderControl {
  /**
   * @param {Contents} contents @param {Slider} slider @param {number} number its place among the sliders
   * @param {(value: number | null) => void} onChange takes null to go back to the default
   */
  constructor(contents, slider, number, onChange) {
    const { key, label, stratum, unit, low, high, step, logarithmic, isDate } = slider;
    const name = stratum ? `${label}, ${stratum}` : label;
    const [min, max, spacing] = (logarithmic ? [0, LOG_POSITIONS, 1] : [low, high, step]).map(String);
    this.slider = slider;
    this.origin = isDate ? contents.origin : null;
    this.range = element("input", {
      type: "range",
      id: `slider-${number}`,
      name: key,
      min,
      max,
      step: spacing,
    });
    this.box = element("input", {
      type: isDate ? "date" : "number",
      step: "any",
      ariaLabel: `${name}, as typed`,
    });
    this.reset = element("button", {
      textContent: "↺",
      title: "Back to the default",
      ariaLabel: `Reset ${name}`,
    });
    const detail = [label === key ? "" : key, unit, slider.isIdle ? "which changes no chart" : ""]
      .filter(Boolean)
      .join(", ");
    const title = element(
      "label",
      { htmlFor: this.range.id },
      stratum || label,
      " ",
      element("small", {}, detail),
    );
    this.row = element("div", { className: "slider" }, title, this.range, this.box, this.reset);

    this.range.oninput = () => onChange(this.fromPosition(this.range.valueAsNumber));
    this.box.onchange = () => onChange(this.typed());
    this.reset.onclick = () => {
      onChange(null);
      this.range.focus();
    };
  }

  /** @param {number} position */
  fromPosition(position) {
    const { low, high, logarithmic } = this.slider;
    return logarithmic ? Number((low * (high / low) ** (position / LOG_POSITIONS)).toPrecision(3)) : position;
  }

  /** Return the value in the box, or null if it holds none. */
  typed() {
    const value = this.box.valueAsNumber;
    if (Number.isNaN(value)) return null;
    return this.origin === null ? value : (value - Date.parse(this.origin)) / DAY_MS;
  }

  /** Show the value that the param has. @param {number} value @param {boolean} isMoved */
  show(value, isMoved) {
    const { low, high, logarithmic } = this.slider;
    this.range.value = String(
      logarithmic ? (LOG_POSITIONS * Math.log(value / low)) / Math.log(high / low) : value,
    );
    const shown = isMoved ? value : Number(value.toPrecision(4));
    const isTiny = shown !== 0 && Math.abs(shown) < 1e-3;
    if (this.origin === null) this.box.value = isTiny ? shown.toExponential() : String(shown);
    // A date that is still being typed must not be written over.
    else if (this.typed() !== value) this.box.valueAsDate = dateOf(this.origin, value);
    this.range.ariaValueText = this.box.value;
    this.reset.disabled = !isMoved;
    this.row.classList.toggle("moved", isMoved);
  }
}

/** Return the sliders' rows, with those of one param's strata under one heading. @param {SliderControl[]} controls */
function grouped(controls) {
  const MOST_OPEN = 4;
  /** @type {Map<string, SliderControl[]>} */
  const byParam = new Map();
  for (const control of controls) {
    const param = control.slider.key.split("[")[0];
    byParam.set(param, [...(byParam.get(param) ?? []), control]);
  }
  return [...byParam.values()].map((group) => {
    const rows = group.map(({ row }) => row);
    const { label, stratum } = group[0].slider;
    return stratum
      ? element("details", { open: rows.length <= MOST_OPEN }, element("summary", {}, label), ...rows)
      : rows[0];
  });
}
