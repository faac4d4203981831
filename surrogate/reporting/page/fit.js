// Evaluation of a surrogate from the keys of its file. This script mirrors surrogate/fitting, and
// the tests compare it with `predict` for every form that the format has.
"use strict";

const sum = (values) => values.reduce((total, x) => total + x, 0);
const dot = (a, b) => a.reduce((total, x, k) => total + x * b[k], 0);
const rowTimesMatrix = (row, matrix) =>
  matrix[0].map((_, j) => sum(row.map((x, i) => x * matrix[i][j])));
const ramp = (x, rounding) => (x + Math.hypot(x, rounding)) / 2;

// The forms of fit. Each gives its columns at a point t of the unit cube.

/** Return the nonzero B-splines at t and the index of the first, by de Boor's recurrence. */
function splineBasis(knots, degree, t) {
  let span = degree;
  while (span < knots.length - degree - 2 && t >= knots[span + 1]) span++;
  let values = [1];
  for (let order = 1; order <= degree; order++) {
    const next = new Array(order + 1).fill(0);
    values.forEach((value, k) => {
      const left = knots[span + 1 + k - order];
      const fraction = (t - left) / (knots[span + 1 + k] - left);
      next[k] += (1 - fraction) * value;
      next[k + 1] += fraction * value;
    });
    values = next;
  }
  return { first: span - degree, values };
}

/** Return each column's coefficients of the univariate spline along one axis through t. */
function splineAlong(fit, t, along) {
  const counts = fit.knots.map((knots, axis) => knots.length - fit.degrees[axis] - 1);
  const stride = (axis) => counts.slice(axis + 1).reduce((product, count) => product * count, 1);
  let terms = [{ index: 0, weight: 1 }];
  fit.knots.forEach((knots, axis) => {
    if (axis === along) return;
    const { first, values } = splineBasis(knots, fit.degrees[axis], t[axis]);
    const step = stride(axis);
    terms = terms.flatMap(({ index, weight }) =>
      values.map((value, k) => ({ index: index + (first + k) * step, weight: weight * value })));
  });
  const step = stride(along);
  return fit.coefficients.map((column) =>
    Array.from({ length: counts[along] }, (_, k) =>
      terms.reduce((total, { index, weight }) => total + weight * column[index + k * step], 0)));
}

// A slice moves along one axis, so the sums over all others are kept from one point to the next.
const lastLines = new WeakMap();

function spline(fit, t) {
  const last = lastLines.get(fit) ?? { t };
  const axis = Math.max(t.findIndex((x, k) => x !== last.t[k]), 0);
  const key = t.map((x, k) => (k === axis ? "along" : x)).join();
  const lines = key === last.key ? last.lines : splineAlong(fit, t, axis);
  lastLines.set(fit, { t, key, lines });
  const { first, values } = splineBasis(fit.knots[axis], fit.degrees[axis], t[axis]);
  return lines.map((line) => dot(values, line.slice(first)));
}

function polynomial(fit, t) {
  const chebyshev = t.map((x) => [1, 2 * x - 1]);
  const basis = (axis, degree) => {
    const known = chebyshev[axis];
    while (known.length <= degree) known.push(2 * known[1] * known.at(-1) - known.at(-2));
    return known[degree];
  };
  const terms = fit.exponents.map((degrees) =>
    degrees.reduce((product, degree, axis) => product * basis(axis, degree), 1));
  return fit.coefficients.map((column) => dot(terms, column));
}

/** The kernels' correlation functions of the squared distance s. */
const CORRELATIONS = {
  squared_exponential: (s) => Math.exp(-s / 2),
  matern32: (s) => matern(3 * s, [1, 1]),
  matern52: (s) => matern(5 * s, [1, 1, 1 / 3]),
  matern92: (s) => matern(9 * s, [1, 1, 3 / 7, 2 / 21, 1 / 105]),
};

function matern(squared, coefficients) {
  const r = Math.sqrt(squared + 1e-15);
  return coefficients.reduceRight((total, c) => total * r + c, 0) * Math.exp(-r);
}

function kernel(fit, t) {
  const correlations = fit.centres.map((centre) =>
    CORRELATIONS[fit.kernel](sum(centre.map((c, k) => ((t[k] - c) / fit.lengths[k]) ** 2))));
  return [fit.constant + dot(correlations, fit.weights)];
}

function mixture(fit, t) {
  const warp = (point, rates) =>
    point.map((x, k) => (rates[k] ? Math.expm1(rates[k] * x) / Math.expm1(rates[k]) : x));
  const columns = [];
  for (const part of fit.parts) {
    const values = expansion(part.function, part.warps.reduce(warp, t));
    part.columns.forEach((column, k) => (columns[column] = (columns[column] ?? 0) + values[k]));
  }
  return columns;
}

function expansion(fit, t) {
  return { spline, polynomial, kernel, mixture }[fit.kind](fit, t);
}

// Pieces and feasibility boundaries. The constants are explained in fitting/piecewise/pieces.py and
// fitting/piecewise/feasibility_boundary.py. The file's key `retreat` is a boundary's back-off.

function boundaryRoots(boundary, distance) {
  const rounding = 0.01 * boundary.retreat;
  const inside = ramp(boundary.retreat - distance, rounding) + rounding ** 2;
  return boundary.is_steep ? [0, 0.003, 0.03].map((shift) => Math.sqrt(inside + shift)) : [];
}

function bump(guard, feedback) {
  const stretch = Math.hypot(1 - 2 * feedback, 1e-3);
  const inverse = Math.sqrt(guard ** 2 + stretch) - guard;
  return (inverse ** 4 + 4 ** -4) ** -0.25;
}

/** Return a piece's columns and then its guards, with the effects of its rounded kinks. */
function addBumps(piece, columns, plain, effects) {
  const rounded = piece.guards
    .map((guard, j) => ({ index: columns + j, rounding: guard.rounding }))
    .filter((guard) => guard.rounding > 0);
  const corrected = (index, bumps, skipped) =>
    plain[index] + sum(bumps.map((b, i) => (i === skipped ? 0 : b * effects[i][index])));
  let bumps = [];
  for (let pass = 0; pass < Math.min(rounded.length, 2); pass++) {
    bumps = rounded.map(({ index, rounding }, i) =>
      bump(corrected(index, bumps, i) / rounding, effects[i][index] / rounding));
  }
  return plain.map((_, index) => {
    const own = rounded.findIndex((guard) => guard.index === index);
    return corrected(index, bumps, own) + (own < 0 ? 0 : effects[own][index]);
  });
}

function blend(pieces, parts, roots) {
  const remaining = [...parts];
  const separate = pieces.members.map((piece) => {
    const nextBlock = () => remaining.splice(0, pieces.columns + piece.guards.length);
    let plain = nextBlock();
    for (const root of roots) plain = nextBlock().map((effect, k) => plain[k] + root * effect);
    const effects = piece.guards.filter((guard) => guard.rounding > 0).map(nextBlock);
    return addBumps(piece, pieces.columns, plain, effects);
  });
  const weights = separate.map((values) => {
    const outside = sum(values.slice(pieces.columns).map((guard) => ramp(guard / pieces.width, 1)));
    return (1e-3 + outside) ** -4;
  });
  const average = (k) => dot(weights, separate.map((values) => values[k])) / sum(weights);
  return Array.from({ length: pieces.columns }, (_, k) => average(k));
}

/** Map each input, or its logarithm, from its range to 0..1. */
function normalize(inputs, logarithmic, x) {
  return inputs.map((v, k) => {
    const warp = logarithmic.includes(v.name) ? Math.log : (value) => value;
    return (warp(x[k]) - warp(v.lower)) / (warp(v.upper) - warp(v.lower));
  });
}

// A unit's exact structure, as in fitting/structure.py and sampling/domain.py.

const totalFlow = (ratios, x) => (ratios ? sum(ratios.summed.map((k) => x[k])) : 1);

/** Replace the extensive inputs by their total and their ratios to it. */
function toRatios(ratios, x) {
  const total = totalFlow(ratios, x);
  const ratio = (value, k) => (ratios.extensive.includes(k) ? value / total : value);
  return ratios ? x.map((value, k) => (k === ratios.summed[0] ? total : ratio(value, k))) : x;
}

function fromRatios(ratios, r) {
  if (!ratios) return r;
  const [first, ...others] = ratios.summed;
  const x = r.map((value, k) => (ratios.extensive.includes(k) ? value * r[first] : value));
  x[first] = r[first] - sum(others.map((k) => x[k]));
  return x;
}

/** Return all columns, from the inputs x and the `reduced` columns that were fitted. */
function expand(structure, reduced, x, total) {
  const fitted = structure.fitted.map((c, k) => c.offset + reduced[k] * total ** c.exponent);
  const columns = [];
  structure.fitted.forEach(({ column }, k) => (columns[column] = fitted[k]));
  for (const balance of structure.balances) {
    columns[balance.column] =
      balance.constant + dot(balance.of_inputs, x) + dot(balance.of_fitted, fitted);
  }
  return [...columns, ...reduced.slice(fitted.length)];
}

class StoredSurrogate {
  /** Read the data that reporting/explorers.py embeds. */
  constructor(data) {
    this.file = data.file;
    this.data = data;
    this.logarithmic = data.file.logarithmic ?? [];
    this.boundaries = data.file.walls?.members ?? [];
    const { inputs, ratios } = data.file;
    this.coordinates = inputs.map((v, k) => {
      const [lower, upper] = ratios?.ranges[ratios.extensive.indexOf(k)] ?? [v.lower, v.upper];
      return { name: v.name, lower, upper };
    });
  }

  toCube(x) {
    const { ratios, slant } = this.file;
    const s = normalize(this.coordinates, this.logarithmic, toRatios(ratios, x));
    return slant ? rowTimesMatrix(s, slant.matrix).map((t, k) => t + slant.offset[k]) : s;
  }

  /** Map t to the inputs, clipping a corner of a transformed domain to the physical bounds. */
  fromCube(t) {
    const { inputs, ratios, slant } = this.file;
    const inverse = this.data.inverse_transform;
    const s = slant ? rowTimesMatrix(t.map((x, k) => x - slant.offset[k]), inverse) : t;
    const r = this.coordinates.map(({ name, lower, upper }, k) => {
      const isLog = this.logarithmic.includes(name);
      return isLog ? lower * (upper / lower) ** s[k] : lower * (1 - s[k]) + upper * s[k];
    });
    const clip = (x, k) => Math.min(Math.max(x, inputs[k].lower), inputs[k].upper);
    return fromRatios(ratios, r).map(clip);
  }

  /** Return the outputs, the values that only limits need, and the distances past boundaries. */
  columns(x) {
    const { fit, directions, pieces, walls, log_columns: logColumns = [] } = this.file;
    const { ratios, structure } = this.file;
    const t = this.toCube(x);
    const rotated = directions
      ? rowTimesMatrix(t.map((value) => value - 0.5), directions).map((value) => value + 0.5)
      : t;
    const distances = walls ? polynomial(walls.fit, t) : [];
    const roots = this.boundaries.flatMap((boundary, k) => boundaryRoots(boundary, distances[k]));
    const parts = expansion(fit, rotated);
    const columns = [...(pieces ? blend(pieces, parts, roots) : parts), ...distances];
    const reduced = columns.map((value, k) => (logColumns.includes(k) ? Math.exp(value) : value));
    return structure ? expand(structure, reduced, x, totalFlow(ratios, x)) : reduced;
  }

  /**
   * Return the values of `predict` and `margins` at x, with `predict`'s refusal or warnings.
   * The messages repeat those of fitting/input_checks.py.
   */
  evaluate(x) {
    const refusal = this.rangeViolation(x);
    if (refusal) return { refusal, outputs: [], margins: [], violated: [], warnings: [] };
    const { name, outputs, limits } = this.file;
    const columns = this.columns(x);
    const margins = limits.map((limit) => limit.sign * (columns[limit.column] - limit.bound));
    const violated = margins.map((margin, k) => margin > this.data.limit_tolerances[k]);
    const refused = this.feasibilityViolation(margins, violated);
    if (refused) return { refusal: refused, outputs: [], margins, violated, warnings: [] };
    const warnings = [];
    if (this.isFar(x)) {
      warnings.push(
        `This point is far from every row that '${name}' was fitted to, so its error figures ` +
          "do not apply there.");
    }
    const first = violated.indexOf(true);
    if (first >= 0) {
      warnings.push(
        `This point violates the limits of '${name}', so its outputs are no possible state. ` +
          `The point violates '${limits[first].name}' by ${formatValue(margins[first], 3)}.`);
    }
    return { refusal: "", outputs: columns.slice(0, outputs.length), margins, violated, warnings };
  }

  /** Describe the feasibility boundary that is violated most, or return "" if none is. */
  feasibilityViolation(margins, violated) {
    const start = margins.length - this.boundaries.length; // boundaries are the last limits
    if (!violated.slice(start).includes(true)) return "";
    const distances = margins.slice(start);
    const { name, reason } = this.boundaries[distances.indexOf(Math.max(...distances))];
    return (
      `This point lies outside the feasible region of '${this.file.name}'. ` +
      `The point is beyond its limit '${name}', where ${reason}.`
    );
  }

  /** Describe the first input that leaves the sampled domain, or return "" if none does. */
  rangeViolation(x) {
    const { name, inputs, ratios, slant } = this.file;
    const { range_tolerance: rangeTolerance, cube_tolerance: cubeTolerance } = this.data;
    for (const [k, { name: input, lower, upper }] of inputs.entries()) {
      if (!Number.isFinite(x[k])) return `${input} needs a number.`;
      const tolerance = rangeTolerance * (upper - lower);
      if (x[k] < lower - tolerance || x[k] > upper + tolerance) {
        const [value, low, high] = [x[k], lower, upper].map((number) => formatValue(number, 8));
        return `${input} = ${value} is outside the sampled range ${low} to ${high} of '${name}'.`;
      }
    }
    const t = this.toCube(x);
    const isConfined = (k) =>
      ratios?.extensive.includes(k) || slant?.matrix.filter((row) => row[k] !== 0).length > 1;
    const isInside = (k) => Math.abs(t[k] - 0.5) <= 0.5 + cubeTolerance;
    const outside = inputs.find((_, k) => isConfined(k) && !isInside(k));
    if (!outside) return "";
    return (
      `${outside.name} does not go with the other inputs of '${name}' as in its flowsheet, ` +
      "which is outside the sampled range."
    );
  }

  isFar(x) {
    const { inputs, coverage } = this.file;
    if (!coverage) return false;
    const t = normalize(inputs, coverage.logarithmic, x);
    return coverage.views.some((view) => {
      const projected = rowTimesMatrix(t, view.matrix);
      return view.rows.every((row) => sum(row.map((r, k) => (r - projected[k]) ** 2)) > 1);
    });
  }
}
