// DOM helpers, and the SVG plot of one slice. Text is only ever inserted as a text node.

function fillNode(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) =>
  fillNode(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fillNode(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const formatLabel = ({ name, unit }) => (unit ? `${name} (${unit})` : name);

function formatValue(value, digits = 6) {
  if (!Number.isFinite(value)) return "\u2013";
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e7);
  return isPlain ? String(rounded) : rounded.toExponential();
}

const PLOT = { width: 330, height: 210, left: 72, right: 312, top: 10, bottom: 170 };
const CONSTANT_AXIS = 1e-9; // relative: a narrower range is shown as a constant

/** Return an axis that covers the values, from the pixel `from` to the pixel `to`. */
function makeAxis(values, from, to, isLog = false) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (!(high - low > CONSTANT_AXIS * Math.abs(high))) {
    const padding = Math.abs(high) / 100 || 1;
    [low, high] = [low - padding, high + padding];
  }
  const warp = isLog ? Math.log : (value) => value;
  const fraction = (value) => (warp(value) - warp(low)) / (warp(high) - warp(low));
  return {
    pixel: (value) => from + (to - from) * fraction(value),
    ticks: isLog && high > 10 * low ? decades(low, high) : roundNumbers(low, high),
  };
}

function roundNumbers(low, high) {
  const minStep = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(minStep));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= minStep);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function decades(low, high) {
  const exponents = roundNumbers(Math.log10(low), Math.log10(high));
  return exponents.filter(Number.isInteger).map((exponent) => 10 ** exponent);
}

/**
 * Plot one output against one input.
 *
 * `curve` has points {x, y, hasWarning}, with y undefined at a point that the surrogate refuses.
 * `heights` are values that the vertical axis must cover, and `here` is the point to mark.
 */
function slicePlot({ input, output, isLog, curve, heights, here }) {
  const { width, height, left, right, top, bottom } = PLOT;
  const xAxis = makeAxis(curve.map((point) => point.x), left, right, isLog);
  const yAxis = makeAxis(heights, bottom, top);
  const position = (point) => `${xAxis.pixel(point.x)} ${yAxis.pixel(point.y)}`;
  const text = (x, y, anchor, content, more = {}) =>
    svg("text", { x, y, "text-anchor": anchor, ...more }, content);

  const paths = { valid: "", warned: "" };
  let last = "";
  curve.slice(1).forEach((point, k) => {
    const isDrawn = point.y !== undefined && curve[k].y !== undefined;
    const kind = point.hasWarning || curve[k].hasWarning ? "warned" : "valid";
    if (isDrawn && kind !== last) paths[kind] += `M${position(curve[k])}`;
    if (isDrawn) paths[kind] += `L${position(point)}`;
    last = isDrawn ? kind : "";
  });
  const frame = [
    `M${left} ${top}V${bottom}H${right}`,
    ...xAxis.ticks.map((x) => `M${xAxis.pixel(x)} ${bottom}v4`),
    ...yAxis.ticks.map((y) => `M${left} ${yAxis.pixel(y)}h-4`),
  ];
  const description = `${output.name} against ${input.name}`;
  const plot = svg(
    "svg",
    { class: "slice", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": description },
    svg("path", { class: "axis", d: frame.join("") }),
    ...xAxis.ticks.map((x) => text(xAxis.pixel(x), bottom + 16, "middle", formatValue(x, 10))),
    ...yAxis.ticks.map((y) => text(left - 6, yAxis.pixel(y) + 4, "end", formatValue(y, 10))),
    text((left + right) / 2, height - 6, "middle", formatLabel(input)),
    text(-(top + bottom) / 2, 11, "middle", formatLabel(output), { transform: "rotate(-90)" }),
    ...Object.entries(paths).map(([kind, d]) => svg("path", { class: kind, d })),
  );
  if (here.y !== undefined) {
    plot.append(svg("circle", { cx: xAxis.pixel(here.x), cy: yAxis.pixel(here.y), r: 4 }));
  }
  return plot;
}
