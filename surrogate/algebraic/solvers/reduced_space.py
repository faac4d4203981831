"""The reduced-space form of a Pyomo model, in which each surrogate block is one function call."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from surrogate.algebraic.formulation.derivatives import call_of
from surrogate.algebraic.formulation.lifted_variables import Formulation
from surrogate.algebraic.solvers.presolve import presolve
from surrogate.algebraic.solvers.results import SolverAnswer, set_values
from surrogate.algebraic.translation.change_detection import Snapshot
from surrogate.algebraic.translation.expressions import Pyomo, Translator
from surrogate.algebraic.translation.model import Translation, translate
from surrogate.algebraic.translation.program import Program, join_ranges
from surrogate.algebraic.translation.verification import Verifier
from surrogate.errors import InputError
from surrogate.numerics.nlp.ipopt import ScaledIpopt
from surrogate.numerics.nlp.warm_start import WarmStart


class NotReducibleError(Exception):
    """A sign that a model has no reduced-space form, and must be solved in the full space."""


class ReducedSpaceModel:
    """A model without the lifted variables of its surrogate blocks, kept for repeated solves.

    `translated` has the model's own rows, and the `program` has the rows of the calls after those.
    """

    def __init__(self, model: Pyomo, *, integers: bool = False) -> None:
        self._model, self._blocks = model, _intact_blocks(model)
        if not self._blocks:
            raise NotReducibleError
        keep = [
            v for formulation in self._blocks for v in (*formulation.inputs, *formulation.columns)
        ]
        without = [formulation.block for formulation in self._blocks]
        try:
            self.translated = translate(
                model, keep=keep, without=without, parametric=True, integers=integers
            )
        except InputError:
            raise NotReducibleError from None  # a plain translation may manage, or else explains
        self.program = _add_calls(self.translated, self._blocks)
        self._snapshot = Snapshot(model, self.translated, without)
        self.verifier = Verifier(model, self.translated, without)
        self._solver: tuple[dict[str, Any], ScaledIpopt, WarmStart] | None = None

    def is_current_for(self, model: Pyomo) -> bool:
        """Return True if this is the same model, with an unchanged structure."""
        return (
            model is self._model
            and all(formulation.is_intact() for formulation in self._blocks)
            and self._snapshot.is_current()
        )

    def solve(self, options: Mapping[str, Any]) -> tuple[Translation, SolverAnswer]:
        """Solve with the model's present values and bounds.

        If there are no `options` for Ipopt, a warm start from the last solution is tried before
        Ipopt.
        """
        own = self._snapshot.program()
        if self._solver is None or self._solver[0] != options:
            nlp = self.program.prepare(options)
            self._solver = dict(options), nlp, WarmStart(nlp.functions, own.scale)
        _, nlp, warm = self._solver
        solution = None if options else warm.solve(own.start, self._extend(own).instance)
        if solution is None:
            program = self._extend(presolve(own).program)
            given = program.start, program.x_range, program.g_range, program.parameters
            solution = nlp.solve(*given, x_scales=program.scale)
            if solution.ok:
                warm.remember(solution, program.instance)
        return replace(self.translated, program=own), SolverAnswer.of(solution)

    def complete_blocks(self) -> None:
        """Give the eliminated lifted variables their values, once a solution has been loaded."""
        loaded = [variable.value for variable in self.translated.variables]
        for formulation in self._blocks:
            formulation.propagate(outputs=False)
        # The next solve is only warm if these still equal the solution, to the last digit.
        set_values(self.translated.variables, loaded)

    def _extend(self, own: Program) -> Program:
        zeros = np.zeros(self.program.g.numel() - own.g.numel())
        g_range = join_ranges(own.g_range, (zeros, zeros))
        return replace(own, g=self.program.g, g_range=g_range, calls=self.program.calls)


def _intact_blocks(model: Pyomo) -> list[Formulation]:
    records = (getattr(block, "written", None) for block in model.block_data_objects(active=True))
    return [
        formulation
        for formulation in records
        if isinstance(formulation, Formulation) and formulation.is_intact()
    ]


def _add_calls(translated: Translation, blocks: list[Formulation]) -> Program:
    program, symbols = translated.program, translated.symbols
    for formulation in blocks:
        function = formulation.form.function
        call = call_of(function, ca.vertcat(*(symbols[v] for v in formulation.inputs)))
        columns = ca.vertcat(*(symbols[v] for v in formulation.columns))
        rows = [(columns - call.results) / function.typical[1]]
        # Other rows may use a lifted variable, as a region does the logarithm of an input.
        for variable, formula in formulation.block.formulas:
            if variable in symbols and variable.parent_component() is formulation.block.lifted:
                try:
                    rows.append(symbols[variable] - Translator(symbols.__getitem__)(formula))
                except KeyError:
                    raise NotReducibleError from None
        program = program.with_rows(ca.vertcat(*rows), equal=True)
        program = replace(program, calls=(*program.calls, call))
    return program
