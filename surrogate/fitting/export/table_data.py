"""What only a table's fit puts in the surrogate file: kernel fits, and where the rows were."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from surrogate._formats import Strict, require
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.tabular.coverage import Coverage, View
from surrogate.numerics.gaussian_process.kernels import Kernel


class KernelData(Strict):
    kind: Literal["kernel"] = "kernel"
    kernel: Kernel
    centres: list[list[float]] = Field(min_length=1)
    lengths: list[Annotated[float, Field(gt=0)]]
    weights: list[float]
    constant: float

    @staticmethod
    def of(fit: KernelSum) -> "KernelData":
        return KernelData(
            kernel=fit.kernel,
            centres=fit.centres.tolist(),
            lengths=fit.lengths.tolist(),
            weights=fit.weights.tolist(),
            constant=fit.constant,
        )

    @property
    def coefficients(self) -> list[list[float]]:
        """Of its one column."""
        return [self.weights]

    def build(self, axes: int) -> KernelSum:
        sizes = {len(self.lengths), *map(len, self.centres)}
        require(sizes == {axes}, "the centres do not match the inputs")
        require(len(self.weights) == len(self.centres), "the weights do not match the centres")
        centres, lengths, weights = map(np.array, (self.centres, self.lengths, self.weights))
        return KernelSum(self.kernel, centres, lengths, weights, self.constant)


class _ViewData(Strict):
    matrix: list[Annotated[list[float], Field(min_length=1)]]
    rows: list[list[float]] = Field(min_length=1)


class CoverageData(Strict):
    views: list[_ViewData] = Field(min_length=1)
    logarithmic: tuple[str, ...]

    @staticmethod
    def of(coverage: Coverage) -> "CoverageData":
        views = [_ViewData(matrix=v.matrix.tolist(), rows=v.rows.tolist()) for v in coverage.views]
        return CoverageData(views=views, logarithmic=coverage.logarithmic)

    def build(self, axes: int, positive: set[str]) -> Coverage:
        require(positive.issuperset(self.logarithmic), "a logarithmic input is not positive")
        for view in self.views:
            widths = {*map(len, view.matrix), *map(len, view.rows)}
            require(len(view.matrix) == axes and len(widths) == 1, "a view has the wrong shape")
        views = (View(np.array(view.matrix), np.array(view.rows)) for view in self.views)
        return Coverage(tuple(views), self.logarithmic)
