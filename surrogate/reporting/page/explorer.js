// The explorer: sliders for a surrogate's inputs, and the outputs, limits and slices at that point.
//
// A slider moves along one axis of the cube that the surrogate was sampled on. If inputs are
// correlated, the other inputs therefore follow, and the point stays in the sampled region.

const SLICE_POINTS = 61;

function table(header, rows) {
  const cell = (tag) => (content, k) => html(tag, k ? {} : { class: "words" }, content);
  const head = html("thead", {}, html("tr", {}, ...header.map(cell("th"))));
  const body = rows.map(({ cells, level = "" }) =>
    html("tr", { class: level }, ...cells.map(cell("td"))));
  return html("div", { class: "scroll" }, html("table", {}, head, html("tbody", {}, ...body)));
}

class Explorer {
  constructor(root) {
    this.surrogate = new StoredSurrogate(JSON.parse(root.querySelector("script").textContent));
    const { inputs, outputs, ratios, slant } = this.surrogate.file;
    this.controls = inputs.map((input, axis) => this.control(input, axis));
    this.state = html("p", { role: "status" });
    this.outputs = html("div", { class: "outputs" });
    this.limits = html("div", { class: "limits" });
    this.slices = html("div", { class: "panels" });
    const options = outputs.map((output, k) => html("option", { value: k }, formatLabel(output)));
    this.choice = html("select", { "aria-label": "The output to plot" }, ...options);
    this.choice.addEventListener("change", () => this.draw());
    const reset = html("button", { type: "button" }, "Back to nominal");
    reset.addEventListener("click", () => this.reset());
    this.reset();

    let caption = "The dot is the sliders' point. A curve is dashed where a limit is violated";
    caption += " or the data are far away, and missing where the model has no solution.";
    if (slant) caption += " Inputs that are correlated in the flowsheet move together.";
    if (ratios) caption += " Flows move in proportion to their total.";
    const sliders = html("div", {}, ...this.controls.map(({ row }) => row), reset, this.state);
    root.querySelector("figure").replaceWith(
      html("div", { class: "columns" }, sliders, html("div", {}, this.outputs, this.limits)),
      html("p", {}, "Slices of ", this.choice),
      html("figure", {}, this.slices, html("figcaption", {}, caption)),
    );
  }

  control(input, axis) {
    const range = `${formatValue(input.lower)} to ${formatValue(input.upper)}`;
    const slider = html("input", { type: "range", min: 0, max: 1, step: 0.001, title: range });
    const box = html("input", { type: "number", step: "any", "aria-label": input.name });
    slider.addEventListener("input", () => {
      this.t[axis] = slider.valueAsNumber;
      this.x = this.surrogate.fromCube(this.t);
      this.draw();
    });
    box.addEventListener("change", () =>
      this.moveTo(this.x.map((value, k) => (k === axis ? box.valueAsNumber : value))));
    const row = html("label", {}, html("span", {}, formatLabel(input)), slider, box);
    return { slider, box, row };
  }

  reset() {
    this.moveTo(this.surrogate.file.inputs.map((input) => input.value));
  }

  /** Move to a typed point. The sliders stop at the region's edge if the point lies outside. */
  moveTo(x) {
    const clamped = (t) => (Number.isNaN(t) ? 0.5 : Math.min(Math.max(t, 0), 1));
    [this.x, this.t] = [x, this.surrogate.toCube(x).map(clamped)];
    this.draw();
  }

  draw() {
    this.controls.forEach(({ slider, box }, k) => {
      slider.value = this.t[k];
      box.value = Number.isFinite(this.x[k]) ? formatValue(this.x[k], 8) : "";
    });
    const prediction = this.surrogate.evaluate(this.x);
    const message = prediction.refusal || prediction.warnings.join(" ");
    this.state.textContent = message || "This point is inside the sampled region.";
    this.state.className = `state ${message ? "failure" : "ok"}`;
    this.drawTables(prediction);
    this.drawSlices(prediction);
  }

  drawTables(prediction) {
    const { file, data } = this.surrogate;
    const { outputs: values, margins, violated } = prediction;
    const outputs = file.outputs.map((output, k) => ({
      cells: [formatLabel(output), formatValue(values[k]), formatValue(data.errors[k], 2)],
    }));
    this.outputs.replaceChildren(table(["Output", "Value", "Largest error"], outputs));
    const limits = file.limits.map((limit, k) => ({
      cells: [limit.name, formatValue(-margins[k], 4), violated[k] ? "violated" : ""],
      level: violated[k] ? "failure" : "",
    }));
    if (limits.length) this.limits.replaceChildren(table(["Limit", "Margin", ""], limits));
  }

  drawSlices(prediction) {
    const { file, data, logarithmic } = this.surrogate;
    const column = Number(this.choice.value);
    const curves = file.inputs.map((_, axis) => this.curve(axis, column));
    // One scale for all slices and for most points, so that effects can be compared.
    const drawn = [...curves.flat().map((point) => point.y), prediction.outputs[column]];
    const heights = [...data.output_ranges[column], ...drawn.filter(Number.isFinite)];
    const plots = file.inputs.map((input, axis) =>
      slicePlot({
        input,
        output: file.outputs[column],
        isLog: logarithmic.includes(input.name),
        curve: curves[axis],
        heights,
        here: { x: this.x[axis], y: prediction.outputs[column] },
      }));
    this.slices.replaceChildren(...plots);
  }

  curve(axis, column) {
    return Array.from({ length: SLICE_POINTS }, (_, step) => {
      const t = this.t.map((value, k) => (k === axis ? step / (SLICE_POINTS - 1) : value));
      const x = this.surrogate.fromCube(t);
      const { outputs, warnings } = this.surrogate.evaluate(x);
      return { x: x[axis], y: outputs[column], hasWarning: warnings.length > 0 };
    });
  }
}

// An explorer starts when first expanded, so that a report on many units opens at once.
const pending = new Set(document.querySelectorAll(".explorer"));

function startExplorers() {
  for (const root of pending) {
    if (!root.closest("details:not([open])") && pending.delete(root)) new Explorer(root);
  }
}

// A print must show the collapsed sections, and not every browser lets a style sheet expand them.
function expandForPrinting() {
  const closed = document.querySelectorAll("details:not([open])");
  closed.forEach((fold) => (fold.open = true));
  startExplorers();
  const collapse = () => closed.forEach((fold) => (fold.open = false));
  addEventListener("afterprint", collapse, { once: true });
}

document.addEventListener("toggle", startExplorers, true);
addEventListener("beforeprint", expandForPrinting);
startExplorers();
