// Sliders for a surrogate's inputs, with its outputs, limits and slices at their point.
//
// A slider moves along one axis of the cube that the surrogate was sampled on. Where inputs go
// together, the others therefore follow, and the point stays in the sampled region.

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
    const { inputs, outputs, slant } = this.surrogate.file;
    this.controls = inputs.map((input, axis) => this.control(input, axis));
    this.state = html("p", { role: "status" });
    this.outputs = html("div", { class: "outputs" });
    this.limits = html("div", { class: "limits" });
    this.slices = html("div", { class: "panels" });
    const options = outputs.map((output, k) => html("option", { value: k }, labelled(output)));
    this.choice = html("select", { "aria-label": "The output to plot" }, ...options);
    this.choice.addEventListener("change", () => this.draw());
    const reset = html("button", { type: "button" }, "Back to nominal");
    reset.addEventListener("click", () => this.reset());
    this.reset();

    let caption = "The dot is the sliders' point. A curve is dashed where it breaks a limit or";
    caption += " is far from the data, and missing where the model has no solution.";
    if (slant) caption += " Inputs that go together in the flowsheet follow each other.";
    const sliders = html("div", {}, ...this.controls.map(({ row }) => row), reset, this.state);
    root.querySelector("figure").replaceWith(
      html("div", { class: "columns" }, sliders, html("div", {}, this.outputs, this.limits)),
      html("p", {}, "Slices of ", this.choice),
      html("figure", {}, this.slices, html("figcaption", {}, caption)),
    );
  }

  control(input, axis) {
    const range = `${shown(input.lower)} to ${shown(input.upper)}`;
    const slider = html("input", { type: "range", min: 0, max: 1, step: 0.001, title: range });
    const box = html("input", { type: "number", step: "any", "aria-label": input.name });
    slider.addEventListener("input", () => {
      this.t[axis] = slider.valueAsNumber;
      this.x = this.surrogate.fromCube(this.t);
      this.draw();
    });
    box.addEventListener("change", () =>
      this.moveTo(this.x.map((value, k) => (k === axis ? box.valueAsNumber : value))));
    return { slider, box, row: html("label", {}, html("span", {}, labelled(input)), slider, box) };
  }

  reset() {
    this.moveTo(this.surrogate.file.inputs.map((input) => input.value));
  }

  /** A typed point may lie outside the region. The sliders then stop at its edge. */
  moveTo(x) {
    const clamped = (t) => (Number.isNaN(t) ? 0.5 : Math.min(Math.max(t, 0), 1));
    [this.x, this.t] = [x, this.surrogate.toCube(x).map(clamped)];
    this.draw();
  }

  draw() {
    this.controls.forEach(({ slider, box }, k) => {
      slider.value = this.t[k];
      box.value = Number.isFinite(this.x[k]) ? shown(this.x[k], 8) : "";
    });
    const answer = this.surrogate.answer(this.x);
    const complaint = answer.refusal || answer.doubts.join(" ");
    this.state.textContent = complaint || "This point is inside the sampled region.";
    this.state.className = `state ${complaint ? "failure" : "ok"}`;
    this.drawTables(answer);
    this.drawSlices(answer);
  }

  drawTables(answer) {
    const { file, data } = this.surrogate;
    const outputs = file.outputs.map((output, k) => ({
      cells: [labelled(output), shown(answer.outputs[k]), shown(data.errors[k], 2)],
    }));
    this.outputs.replaceChildren(table(["Output", "Value", "Largest error"], outputs));
    const limits = file.limits.map((limit, k) => ({
      cells: [limit.name, shown(-answer.margins[k], 4), answer.broken[k] ? "broken" : ""],
      level: answer.broken[k] ? "failure" : "",
    }));
    if (limits.length) this.limits.replaceChildren(table(["Limit", "Room left", ""], limits));
  }

  drawSlices(answer) {
    const { file, data, logarithmic } = this.surrogate;
    const column = Number(this.choice.value);
    const curves = file.inputs.map((_, axis) => this.curve(axis, column));
    // One scale for all slices and for most points, so that effects can be compared.
    const drawn = [...curves.flat().map((point) => point.y), answer.outputs[column]];
    const heights = [...data.spans[column], ...drawn.filter(Number.isFinite)];
    const plots = file.inputs.map((input, axis) =>
      slicePlot({
        input,
        output: file.outputs[column],
        isLog: logarithmic.includes(input.name),
        curve: curves[axis],
        heights,
        here: { x: this.x[axis], y: answer.outputs[column] },
      }));
    this.slices.replaceChildren(...plots);
  }

  curve(axis, column) {
    return Array.from({ length: SLICE_POINTS }, (_, step) => {
      const t = this.t.map((value, k) => (k === axis ? step / (SLICE_POINTS - 1) : value));
      const x = this.surrogate.fromCube(t);
      const { outputs, doubts } = this.surrogate.answer(x);
      return { x: x[axis], y: outputs[column], isDoubtful: doubts.length > 0 };
    });
  }
}

// Each starts when it is first unfolded, so that a report on many units opens at once.
const waiting = new Set(document.querySelectorAll(".explorer"));

function startExplorers() {
  for (const root of waiting) {
    if (!root.closest("details:not([open])") && waiting.delete(root)) new Explorer(root);
  }
}

// Paper cannot be unfolded, and not every browser lets a style sheet do that.
function unfoldForPrinting() {
  const closed = document.querySelectorAll("details:not([open])");
  closed.forEach((fold) => (fold.open = true));
  startExplorers();
  addEventListener("afterprint", () => closed.forEach((fold) => (fold.open = false)), { once: true });
}

document.addEventListener("toggle", startExplorers, true);
addEventListener("beforeprint", unfoldForPrinting);
startExplorers();
