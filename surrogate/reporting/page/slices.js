// Elements of the page, and the plot of one slice. Text only ever goes in as a text node.

function filled(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const labelled = ({ name, unit }) => (unit ? `${name} (${unit})` : name);

function shown(value, digits = 6) {
  if (!Number.isFinite(value)) return "\u2013";
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e7);
  return isPlain ? String(rounded) : rounded.toExponential();
}

const PLOT = { width: 330, height: 210, left: 72, right: 312, top: 10, bottom: 170 };
const ROUND_OFF = 1e-9; // of its values: a narrower range is shown as a constant

/** An axis over these values, which runs from the pixel `from` to the pixel `to`. */
function axisOver(values, from, to, isLog = false) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (!(high - low > ROUND_OFF * Math.abs(high))) {
    const room = Math.abs(high) / 100 || 1;
    [low, high] = [low - room, high + room];
  }
  const warp = isLog ? Math.log : (value) => value;
  const share = (value) => (warp(value) - warp(low)) / (warp(high) - warp(low));
  return {
    pixel: (value) => from + (to - from) * share(value),
    ticks: isLog && high > 10 * low ? decades(low, high) : roundNumbers(low, high),
  };
}

function roundNumbers(low, high) {
  const least = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function decades(low, high) {
  const exponents = roundNumbers(Math.log10(low), Math.log10(high));
  return exponents.filter(Number.isInteger).map((exponent) => 10 ** exponent);
}

/**
 * `curve` has points {x, y, isDoubtful}, whose y is undefined where the surrogate refuses them.
 * `heights` are values that the vertical axis must cover, and `here` is the point to mark.
 */
function slicePlot({ input, output, isLog, curve, heights, here }) {
  const { width, height, left, right, top, bottom } = PLOT;
  const across = axisOver(curve.map((point) => point.x), left, right, isLog);
  const up = axisOver(heights, bottom, top);
  const place = (point) => `${across.pixel(point.x)} ${up.pixel(point.y)}`;
  const text = (x, y, anchor, content, more = {}) =>
    svg("text", { x, y, "text-anchor": anchor, ...more }, content);

  const paths = { sound: "", doubtful: "" };
  let last = "";
  curve.slice(1).forEach((point, k) => {
    const isDrawn = point.y !== undefined && curve[k].y !== undefined;
    const kind = point.isDoubtful || curve[k].isDoubtful ? "doubtful" : "sound";
    if (isDrawn) paths[kind] += `${kind === last ? "" : `M${place(curve[k])}`}L${place(point)}`;
    last = isDrawn ? kind : "";
  });
  const frame = [
    `M${left} ${top}V${bottom}H${right}`,
    ...across.ticks.map((x) => `M${across.pixel(x)} ${bottom}v4`),
    ...up.ticks.map((y) => `M${left} ${up.pixel(y)}h-4`),
  ];
  const description = `${output.name} against ${input.name}`;
  const plot = svg(
    "svg",
    { class: "slice", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": description },
    svg("path", { class: "axis", d: frame.join("") }),
    ...across.ticks.map((x) => text(across.pixel(x), bottom + 16, "middle", shown(x, 10))),
    ...up.ticks.map((y) => text(left - 6, up.pixel(y) + 4, "end", shown(y, 10))),
    text((left + right) / 2, height - 6, "middle", labelled(input)),
    text(-(top + bottom) / 2, 11, "middle", labelled(output), { transform: "rotate(-90)" }),
    ...Object.entries(paths).map(([kind, d]) => svg("path", { class: kind, d })),
  );
  if (here.y !== undefined) {
    plot.append(svg("circle", { cx: across.pixel(here.x), cy: up.pixel(here.y), r: 4 }));
  }
  return plot;
}
