"""A fitted submodel, with the names and ranges that give its numbers a meaning."""

import html
import re
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import casadi as ca

from surrogate._arrays import Array, like
from surrogate._files import PathLike
from surrogate._formats import write_json
from surrogate.algebraic.formulation.derivatives import CASADI
from surrogate.algebraic.formulation.form import AlgebraicForm
from surrogate.engines.layout import Limit, Variable
from surrogate.errors import listing
from surrogate.fitting.accuracy import Pair, Validation, describe_error
from surrogate.fitting.export import surrogate_file
from surrogate.fitting.export.c_source import c_source
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.function import CLEARANCE, FittedFunction
from surrogate.fitting.input_checks import PointChecks, Points
from surrogate.fitting.piecewise.feasibility_boundary import FeasibilityBoundary, FeasibleRegion
from surrogate.fitting.piecewise.pieces import Pieces
from surrogate.fitting.regression.mixture import Mixture
from surrogate.fitting.regression.polynomial import Polynomial
from surrogate.fitting.regression.spline import Spline
from surrogate.fitting.tabular.coverage import Coverage
from surrogate.sampling.domain import AffineTransform, Domain
from surrogate.soc.controlled import ControlledVariables


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A smooth function from `inputs` (disturbances, then gridded setpoints) to `outputs`.

    `limits` are the submodel's constraints and bounds. They refer to columns of the fit, which has
    the outputs first and then any values that only the limits need. Where part of the box has no
    solution, the last of them are its learnt borders, and points beyond those are refused.

    One that a flowsheet built has the `prices` of its outputs, which were its local cost. Inlets
    that never moved there are its `constants`: they may be given, but only at their values.
    """

    name: str
    inputs: tuple[Variable, ...]
    outputs: tuple[Output, ...]
    limits: tuple[Limit, ...]
    _fit: Spline | Polynomial | Mixture
    controlled: ControlledVariables | None = None
    validation: Validation | None = None
    _withheld: Pair | None = None  # a table's cross-validation, for plots; it is not saved
    constants: tuple[Variable, ...] = ()
    prices: dict[str, float] | None = None
    _slant: AffineTransform | None = None
    _logarithmic: tuple[str, ...] = ()
    _log_columns: tuple[int, ...] = ()
    _coverage: Coverage | None = None
    _directions: Array | None = None
    _pieces: Pieces | None = None
    _walls: FeasibleRegion | None = None

    def __repr__(self) -> str:
        lines = [f"  {kind:<4} {text}" for kind, text in self._summary()]
        return "\n".join([self._title, *lines])

    def _repr_html_(self) -> str:
        cells = (f"<th>{kind}</th><td>{html.escape(text)}</td>" for kind, text in self._summary())
        rows = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<table><caption>{html.escape(self._title)}</caption>{rows}</table>"

    @property
    def _title(self) -> str:
        return f"Surrogate {self.name!r}: {self.description}"

    def _summary(self) -> list[tuple[str, str]]:
        """The kind and the text of each line."""
        lines = [("in", f"{v.name}: {v.lower:.6g} to {v.upper:.6g} {v.unit}") for v in self.inputs]
        lines += [("at", f"{v.name}: {v.value:.6g} {v.unit}") for v in self.constants]
        lines += [("not", f"where {wall.reason}") for wall in walls_of(self)]
        for output in self.outputs:
            text = f"{output.name} ({output.unit})" if output.unit else output.name
            if self.validation and self.validation.largest(output.name) is not None:
                text += f": largest error {describe_error(self.validation, output.name)}"
            lines.append(("out", text))
        return [(kind, text.rstrip()) for kind, text in lines]

    @property
    def description(self) -> str:
        if isinstance(self._fit, Mixture):
            return self._fit.describe([output.name for output in self.outputs])
        if isinstance(self._fit, Polynomial):
            exponents = self._fit.exponents
            text = f"polynomial of {len(exponents)} terms, degree {exponents.sum(axis=1).max()}"
        else:
            shape = " x ".join(map(str, self._fit.coefficients.shape[:-1]))
            degrees = ", ".join(map(str, dict.fromkeys(self._fit.degrees)))
            text = f"B-spline of {shape} coefficients, degree {degrees}"
        if self._pieces is not None and len(self._pieces.members) > 1:
            text = f"piecewise {text}, in {len(self._pieces.members)} regions"
        if self._directions is not None:
            text += ", along the directions that matter"
        logs = [*self._logarithmic, *(self.outputs[k].name for k in self._log_columns)]
        return f"{text}, logarithmic in {listing(logs)}" if logs else text

    def predict(self, points: Points, *, extrapolate: bool = False) -> Any:
        """Each output at `points`, as {name: array}; a DataFrame gives a DataFrame.

        Values broadcast against each other. A point outside the sampled ranges, or where the model
        has no solution, is refused, or with `extrapolate` only warned about. A warning also comes
        if a point breaks one of the submodel's `limits`. Setpoints left out are nominal, with a
        warning unless their c is self-optimizing.
        """
        points = self._checks.in_own_units(points)
        x, shape = self._checks.read(points, extrapolate=extrapolate)
        self._checks.check_walls(x, extrapolate=extrapolate)
        values = self._function.evaluate(x)
        self._checks.check_limits(x, values)
        return like(points, self._by_output(values, shape))

    def margins(self, points: Points, *, extrapolate: bool = False) -> dict[str, Array]:
        """Each limit's value at `points`; positive where the submodel would break it.

        It also answers where the model has no solution, so it tells which points `predict` takes.
        """
        x, shape = self._checks.read(points, extrapolate=extrapolate)
        values = self._function.evaluate(x)
        return {
            c.name: (c.sign * (values[:, c.column] - c.bound)).reshape(shape) for c in self.limits
        }

    def gradient(self, points: Points, *, extrapolate: bool = False) -> dict[str, Array]:
        """Exact first derivatives; the last dimension follows `inputs`."""
        return self._derivatives(points, 1, extrapolate)

    def hessian(self, points: Points, *, extrapolate: bool = False) -> dict[str, Array]:
        """Exact second derivatives; the last two dimensions follow `inputs`."""
        return self._derivatives(points, 2, extrapolate)

    def to_casadi(self, *, margins: bool = False) -> ca.Function:
        """A function from the vector of `inputs` to the vector of `outputs`.

        It continues smoothly past the sampled ranges, so bound its argument in a solver. With
        `margins` it has a second result, the values of the `limits`, to be kept at or below zero.
        A piecewise one adds a last row that always holds, and keeps Ipopt from jumping over kinks.
        """
        x = ca.SX.sym("x", len(self.inputs))
        name = "surrogate_" + "_".join(re.findall("[A-Za-z0-9]+", self.name) or ["model"])
        function = self._function
        if margins and function.with_clearance is not None:
            function = function.with_clearance
        columns = function.symbolic(x, None if margins else len(self.outputs))
        results = {"outputs": columns[: len(self.outputs)]}
        if margins:
            limits = algebraic_form(self).limits
            values = (c.sign * (columns[c.column] - c.bound) for c in limits)
            results["margins"] = ca.vertcat(ca.SX(0, 1), *values)
        return ca.Function(name, [x], list(results.values()), ["inputs"], list(results))

    def to_pyomo(self) -> Any:
        """A Pyomo Block with variables `inputs[name]` and `outputs[name]`, and `limits[name]`.

        The inputs are bounded by the sampled ranges, and everything starts at the nominal point::

            model.reactor = surrogate.to_pyomo()
            model.cost = pyo.Objective(expr=-model.reactor.outputs["x"])
            pyo.SolverFactory("casadi_ipopt").solve(model)
        """
        from surrogate.algebraic.formulation.block import make_block  # Pyomo is slow to import

        return make_block(algebraic_form(self))

    def to_c(self, name: str = "surrogate") -> str:
        """The source of a standalone ``int name(const double* in, double* out)``."""
        x = ca.SX.sym("x", len(self.inputs))
        region = ca.vertcat(
            ca.SX(0, 1), *self._function.slanted_region(ca.vertsplit(x), CASADI).values()
        )
        columns = self._function.symbolic(x, None if self._walls else len(self.outputs))
        if self._walls is not None:  # a value in 0..1 on the near side of each
            region = ca.vertcat(region, 1 + ca.fmax(columns[-len(self._walls.members) :], 0))
        function = ca.Function("surrogate", [x], [columns[: len(self.outputs)], region])
        return c_source(function, self.inputs, self.outputs, name)

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `load` reads."""
        write_json(path, stored_content(self))

    @cached_property
    def _function(self) -> FittedFunction:
        domain = Domain(self.inputs, self._slant, self._logarithmic)
        return FittedFunction(
            self._fit, domain, self._log_columns, self._directions, self._pieces, self._walls
        )

    @cached_property
    def _checks(self) -> PointChecks:
        return PointChecks(
            name=self.name,
            inputs=self.inputs,
            constants=self.constants,
            limits=self.limits,
            controlled=self.controlled,
            function=self._function,
            coverage=self._coverage,
        )

    def _by_output(self, values: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        shape += values.shape[2:]
        return {output.name: values[:, k].reshape(shape) for k, output in enumerate(self.outputs)}

    def _derivatives(self, points: Points, order: int, extrapolate: bool) -> dict[str, Array]:
        x, shape = self._checks.read(points, extrapolate=extrapolate)
        self._checks.check_walls(x, extrapolate=extrapolate)
        return self._by_output(self._function.derivatives(x, order), shape)


def load(path: PathLike) -> Surrogate:
    """Read a file written by `Surrogate.save`. It holds only data, and nothing in it is run."""
    return Surrogate(**surrogate_file.read(path))


# What the library's other folders may ask of a Surrogate, without making it public.


def function_of(surrogate: Surrogate) -> FittedFunction:
    return surrogate._function


def stored_content(surrogate: Surrogate) -> dict[str, Any]:
    """What `save` writes, as the types of JSON."""
    return surrogate_file.content_of(
        {f.name: getattr(surrogate, f.name) for f in fields(surrogate)}
    )


def is_far_from_rows(surrogate: Surrogate, x: Array) -> Array:
    """For each row of inputs, whether the table that it was fitted to had no run near it."""
    return surrogate._checks.is_far_from_rows(x)


def algebraic_form(surrogate: Surrogate) -> AlgebraicForm:
    names = tuple(output.name for output in surrogate.outputs)
    function, limits = surrogate._function, surrogate.limits
    if function.with_clearance is not None:
        function = function.with_clearance
        limits = (*limits, Limit(CLEARANCE, len(function.cores) - 1, sign=-1.0))
    return AlgebraicForm(surrogate.inputs, names, limits, function, surrogate.constants)


def walls_of(surrogate: Surrogate) -> tuple[FeasibilityBoundary, ...]:
    """The learnt borders of its feasible region, which are the last of its `limits`."""
    return () if surrogate._walls is None else surrogate._walls.members


def main_outputs(surrogate: Surrogate) -> list[Output]:
    """Those that it is judged by. Near an optimum the real inputs may differ at no cost."""
    declared = [output for output in surrogate.outputs if not output.manipulated]
    return declared or list(surrogate.outputs)


def withheld_rows(surrogate: Surrogate) -> Pair | None:
    """The predictions behind a table's cross-validation. A loaded surrogate has none."""
    return surrogate._withheld
