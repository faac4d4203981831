"""The Surrogate class: evaluation, differentiation and export of a fitted submodel."""

import html
import re
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np

from surrogate._arrays import Array, table_like
from surrogate._caching import cached_property
from surrogate._files import PathLike
from surrogate._formats import write_json
from surrogate._moved import renamed_attributes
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
from surrogate.fitting.structure import Structure
from surrogate.fitting.tabular.coverage import Coverage
from surrogate.sampling.domain import AffineTransform, Domain, FlowRatios
from surrogate.soc.controlled import ControlledVariables


@renamed_attributes(_walls="_feasible_region", _slant="_transform")
@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A smooth function that approximates a submodel or a table of runs.

    It is returned by `generate`, `fit`, `fit_table` and `load`.

    Attributes
    ----------
    name
        The name of the submodel or the table.
    inputs
        The disturbances and then the setpoints that vary, each with its sampled range.
    outputs
        The fitted outputs.
    limits
        The submodel's inequality constraints and bounds. Each refers to a column of the
        fit, which has the outputs first and then the values that only the limits need. If
        the model has no solution in a part of the box, the last limits are the learnt
        feasibility boundaries, and points beyond those are refused.
    controlled
        The controlled variables c = H y that were kept at their setpoints, or None.
    validation
        The errors at points that were not fitted, or None.
    constants
        The inlets that did not vary in the flowsheet that built the surrogate. They may be
        given as inputs, but only at their constant values.
    prices
        If a flowsheet built the surrogate, the prices of the outputs in its local cost.

    Examples
    --------
    >>> from surrogate import fit_table
    >>> x = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]
    >>> s = fit_table({"x": x, "y": [v**2 for v in x]}, ["x"], ["y"])
    >>> s.predict({"x": [1.5, 2.5]})["y"].round(6).tolist()
    [2.25, 6.25]
    >>> s.gradient({"x": 1.5})["y"].round(6).tolist()
    [[3.0]]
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
    _transform: AffineTransform | None = None
    _logarithmic: tuple[str, ...] = ()
    _log_columns: tuple[int, ...] = ()
    _coverage: Coverage | None = None
    _directions: Array | None = None
    _pieces: Pieces | None = None
    _feasible_region: FeasibleRegion | None = None
    _ratios: FlowRatios | None = None
    _structure: Structure | None = None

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
        """Return the label and the text of each line."""
        lines = [("in", f"{v.name}: {v.lower:.6g} to {v.upper:.6g} {v.unit}") for v in self.inputs]
        lines += [("at", f"{v.name}: {v.value:.6g} {v.unit}") for v in self.constants]
        lines += [("not", f"where {boundary.reason}") for boundary in boundaries_of(self)]
        for output in self.outputs:
            text = f"{output.name} ({output.unit})" if output.unit else output.name
            if self.validation and self.validation.largest(output.name) is not None:
                text += f": largest error {describe_error(self.validation, output.name)}"
            lines.append(("out", text))
        return [(kind, text.rstrip()) for kind, text in lines]

    @property
    def description(self) -> str:
        """The kind and the size of the fit, in words."""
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
        if self._directions is not None and not np.isin(self._directions, (0, 1)).all():
            text += ", along the directions that matter"
        fitted = [c.column for c in self._structure.fitted] if self._structure else None
        columns = [fitted[k] if fitted else k for k in self._log_columns]
        logs = [*self._logarithmic, *(self.outputs[k].name for k in columns)]
        return f"{text}, logarithmic in {listing(logs)}" if logs else text

    def predict(self, points: Points, *, extrapolate: bool = False) -> Any:
        """Return the outputs at the given points.

        A warning is given if a point violates one of the `limits`, or is far from every row of the
        table that was fitted.

        Parameters
        ----------
        points
            A mapping from input names to values that broadcast against each other, or a
            DataFrame. Setpoints that are left out take their nominal values, with a warning
            unless their controlled variable is self-optimizing.
        extrapolate
            If True, a point outside the sampled ranges or the feasible region gives a warning
            instead of an error.

        Returns
        -------
        outputs
            An array for each output name, or a DataFrame if `points` is one.

        Raises
        ------
        InputError
            If an input is unknown, missing or not numeric, if the shapes do not broadcast, or
            if a point is outside the sampled ranges or the feasible region and `extrapolate` is
            not set.
        """
        points = self._checks.convert_units(points)
        x, shape = self._checks.read(points, extrapolate=extrapolate)
        self._checks.check_feasibility(x, extrapolate=extrapolate)
        values = self._function.evaluate(x)
        self._checks.check_limits(x, values)
        return table_like(points, self._by_output(values, shape))

    def margins(self, points: Points, *, extrapolate: bool = False) -> dict[str, Array]:
        """Return the value of each limit, which is positive where the limit is violated.

        Points outside the feasible region are accepted, so the result shows which points `predict`
        would refuse.

        Parameters
        ----------
        points
            As for `predict`.
        extrapolate
            If True, a point outside the sampled ranges gives a warning instead of an error.

        Returns
        -------
        margins
            An array for each limit's name.

        Raises
        ------
        InputError
            As for `predict`, except for points outside the feasible region.
        """
        x, shape = self._checks.read(points, extrapolate=extrapolate)
        values = self._function.evaluate(x)
        return {
            c.name: (c.sign * (values[:, c.column] - c.bound)).reshape(shape) for c in self.limits
        }

    def gradient(self, points: Points, *, extrapolate: bool = False) -> dict[str, Array]:
        """Return the exact first derivatives of the fitted outputs.

        Parameters
        ----------
        points, extrapolate
            As for `predict`.

        Returns
        -------
        gradients
            An array for each output name. Its last dimension follows `inputs`.

        Raises
        ------
        InputError
            As for `predict`.
        """
        return self._derivatives(points, 1, extrapolate)

    def hessian(self, points: Points, *, extrapolate: bool = False) -> dict[str, Array]:
        """Return the exact second derivatives of the fitted outputs.

        Parameters
        ----------
        points, extrapolate
            As for `predict`.

        Returns
        -------
        hessians
            An array for each output name. Its last two dimensions follow `inputs`.

        Raises
        ------
        InputError
            As for `predict`.
        """
        return self._derivatives(points, 2, extrapolate)

    def to_casadi(self, *, margins: bool = False) -> ca.Function:
        """Return a CasADi function from the vector of `inputs` to the vector of `outputs`.

        The function continues smoothly past the sampled ranges, so bound its argument in a solver.

        Parameters
        ----------
        margins
            If True, add a second result: the values of the `limits`, to be kept at or below
            zero. A piecewise surrogate adds a last row that is always satisfied, and that keeps
            Ipopt from stepping over kinks.

        Returns
        -------
        casadi.Function
            Its argument is named "inputs", and its results "outputs" and "margins".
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
        """Return the surrogate as a Pyomo Block.

        The inputs are bounded by the sampled ranges, and all variables start at the nominal point::

            model.reactor = surrogate.to_pyomo()
            model.cost = pyo.Objective(expr=-model.reactor.outputs["x"])
            pyo.SolverFactory("casadi_ipopt").solve(model)

        Returns
        -------
        block
            It has the variables `inputs[name]` and `outputs[name]`, and the constraints
            `limits[name]`.
        """
        from surrogate.algebraic.formulation.block import make_block  # Pyomo is slow to import

        return make_block(algebraic_form(self))

    def to_c(self, name: str = "surrogate") -> str:
        """Return the source of a standalone C function that evaluates the surrogate.

        Parameters
        ----------
        name
            The name of the C function.

        Returns
        -------
        source
            It defines ``int name(const double* in, double* out)``, which returns 1 outside the
            sampled or the feasible region, and otherwise 0.

        Raises
        ------
        InputError
            If `name` is not a valid identifier, or C or its standard library reserves it.
        """
        x = ca.SX.sym("x", len(self.inputs))
        region = ca.vertcat(
            ca.SX(0, 1), *self._function.transformed_region(ca.vertsplit(x), CASADI).values()
        )
        columns = self._function.symbolic(x, None if self._feasible_region else len(self.outputs))
        if (
            self._feasible_region is not None
        ):  # a value in 0..1 on the feasible side of each boundary
            region = ca.vertcat(
                region, 1 + ca.fmax(columns[-len(self._feasible_region.members) :], 0)
            )
        function = ca.Function("surrogate", [x], [columns[: len(self.outputs)], region])
        return c_source(function, self.inputs, self.outputs, name)

    def save(self, path: PathLike) -> None:
        """Write the surrogate to a JSON file that `load` reads.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced.

        Raises
        ------
        InputError
            If the file cannot be written.
        SurrogateError
            If the disk is full.
        """
        write_json(path, stored_content(self))

    @cached_property
    def _function(self) -> FittedFunction:
        domain = Domain(self.inputs, self._transform, self._logarithmic, self._ratios)
        return FittedFunction(
            self._fit,
            domain,
            self._log_columns,
            self._directions,
            self._pieces,
            self._feasible_region,
            structure=self._structure,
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
        self._checks.check_feasibility(x, extrapolate=extrapolate)
        return self._by_output(self._function.derivatives(x, order), shape)


def load(path: PathLike) -> Surrogate:
    """Read a surrogate from a file. The file contains only data, and nothing in it is run.

    Parameters
    ----------
    path
        A file written by `Surrogate.save`.

    Returns
    -------
    Surrogate
        The stored fit, with its validation.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, is not a surrogate file, or has a newer
        version.
    """
    return Surrogate(**surrogate_file.read(path))


# What the library's other folders may ask of a Surrogate, without making it public.


def function_of(surrogate: Surrogate) -> FittedFunction:
    """Return the fitted function, which evaluates without checking its arguments."""
    return surrogate._function


def stored_content(surrogate: Surrogate) -> dict[str, Any]:
    """Return the content that `save` writes, in JSON types."""
    return surrogate_file.content_of(
        {f.name: getattr(surrogate, f.name) for f in fields(surrogate)}
    )


def is_far_from_rows(surrogate: Surrogate, x: Array) -> Array:
    """Return True for each row of `x` that is far from every run of the fitted table."""
    return surrogate._checks.is_far_from_rows(x)


def algebraic_form(surrogate: Surrogate) -> AlgebraicForm:
    """Return the surrogate in the form a' C b from which solver formulations are built."""
    names = tuple(output.name for output in surrogate.outputs)
    function, limits = surrogate._function, surrogate.limits
    if function.with_clearance is not None:
        function = function.with_clearance
        limits = (*limits, Limit(CLEARANCE, len(function.magnitudes) - 1, sign=-1.0))
    return AlgebraicForm(surrogate.inputs, names, limits, function, surrogate.constants)


def boundaries_of(surrogate: Surrogate) -> tuple[FeasibilityBoundary, ...]:
    """Return the learnt feasibility boundaries, which are the last of the `limits`."""
    return () if surrogate._feasible_region is None else surrogate._feasible_region.members


def main_outputs(surrogate: Surrogate) -> list[Output]:
    """Return the outputs by which accuracy is judged.

    Manipulated inputs count only if there is no other output, since near an optimum they may differ
    at no cost.
    """
    declared = [output for output in surrogate.outputs if not output.manipulated]
    return declared or list(surrogate.outputs)


def withheld_rows(surrogate: Surrogate) -> Pair | None:
    """Return the cross-validation predictions for a table. A loaded surrogate has none."""
    return surrogate._withheld
