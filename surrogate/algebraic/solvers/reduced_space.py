"""A Pyomo model that holds our blocks, with each of them as one call, ready to be solved again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from surrogate.algebraic.formulation.derivatives import call_of
from surrogate.algebraic.formulation.lifted_variables import Formulation
from surrogate.algebraic.solvers.presolve import pin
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
    """The model has to be taken as its rows stand."""


class ReducedSpaceModel:
    """`translated` has the model's own rows, and the `program` has the calls' rows after those."""

    def __init__(self, model: Pyomo, *, integers: bool = False) -> None:
        self._model, self._blocks = model, _intact_blocks(model)
        if not self._blocks:
            raise NotReducibleError
        keep = [v for written in self._blocks for v in (*written.inputs, *written.columns)]
        without = [written.block for written in self._blocks]
        try:
            self.translated = translate(
                model, keep=keep, without=without, parametric=True, integers=integers
            )
        except InputError:
            raise NotReducibleError from None  # a plain translation may manage, or else explains
        self.program = _with_calls(self.translated, self._blocks)
        self._snapshot = Snapshot(model, self.translated, without)
        self.verifier = Verifier(model, self.translated, without)
        self._solver: tuple[dict[str, Any], ScaledIpopt, WarmStart] | None = None

    def stands_for(self, model: Pyomo) -> bool:
        return (
            model is self._model
            and all(written.is_intact() for written in self._blocks)
            and self._snapshot.is_current()
        )

    def solve(self, options: Mapping[str, Any]) -> tuple[Translation, SolverAnswer]:
        """With the model's present numbers. Without Ipopt's `options`, Ipopt may not be needed."""
        own = self._snapshot.program()
        if self._solver is None or self._solver[0] != options:
            nlp = self.program.prepare(options)
            self._solver = dict(options), nlp, WarmStart(nlp.functions, own.scale)
        _, nlp, warm = self._solver
        found = None if options else warm.solve(own.start, self._extended(own).instance)
        if found is None:
            program = self._extended(pin(own).program)
            given = program.start, program.x_range, program.g_range, program.parameters
            found = nlp.solve(*given, sizes=program.scale)
            if found.ok:
                warm.remember(found, program.instance)
        return replace(self.translated, program=own), SolverAnswer.of(found)

    def complete_blocks(self) -> None:
        """Once an answer has been loaded, give the other lifted variables their values."""
        loaded = [variable.value for variable in self.translated.variables]
        for written in self._blocks:
            written.propagate(outputs=False)
        # The next solve is only warm if these still are the answer, to the last digit.
        set_values(self.translated.variables, loaded)

    def _extended(self, own: Program) -> Program:
        zeros = np.zeros(self.program.g.numel() - own.g.numel())
        g_range = join_ranges(own.g_range, (zeros, zeros))
        return replace(own, g=self.program.g, g_range=g_range, calls=self.program.calls)


def _intact_blocks(model: Pyomo) -> list[Formulation]:
    found = (getattr(block, "written", None) for block in model.block_data_objects(active=True))
    return [
        written for written in found if isinstance(written, Formulation) and written.is_intact()
    ]


def _with_calls(translated: Translation, blocks: list[Formulation]) -> Program:
    program, symbols = translated.program, translated.symbols
    for written in blocks:
        function = written.form.function
        call = call_of(function, ca.vertcat(*(symbols[v] for v in written.inputs)))
        columns = ca.vertcat(*(symbols[v] for v in written.columns))
        rows = [(columns - call.results) / function.typical[1]]
        # Other rows may use a lifted variable, as a region does the logarithm of an input.
        for variable, formula in written.block.formulas:
            if variable in symbols and variable.parent_component() is written.block.lifted:
                try:
                    rows.append(symbols[variable] - Translator(symbols.__getitem__)(formula))
                except KeyError:
                    raise NotReducibleError from None
        program = program.with_rows(ca.vertcat(*rows), equal=True)
        program = replace(program, calls=(*program.calls, call))
    return program
