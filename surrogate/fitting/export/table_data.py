"""The JSON schema of kernel fits and of data coverage, which only fits to tables have."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from surrogate._formats import Strict, require
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.tabular.coverage import Coverage, Projection
from surrogate.numerics.gaussian_process.kernels import Kernel


class KernelData(Strict):
    """The stored form of a KernelSum."""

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
        """The coefficients by column. A kernel fit has one column."""
        return [self.weights]

    def build(self, axes: int) -> KernelSum:
        sizes = {len(self.lengths), *map(len, self.centres)}
        require(sizes == {axes}, "the centres do not match the inputs")
        require(len(self.weights) == len(self.centres), "the weights do not match the centres")
        centres, lengths, weights = map(np.array, (self.centres, self.lengths, self.weights))
        return KernelSum(self.kernel, centres, lengths, weights, self.constant)


class _ProjectionData(Strict):
    matrix: list[Annotated[list[float], Field(min_length=1)]]
    rows: list[list[float]] = Field(min_length=1)


class CoverageData(Strict):
    """The stored form of a Coverage. `views` is the file's key for its projections."""

    views: list[_ProjectionData] = Field(min_length=1)
    logarithmic: tuple[str, ...]

    @staticmethod
    def of(coverage: Coverage) -> "CoverageData":
        projections = [
            _ProjectionData(matrix=v.matrix.tolist(), rows=v.rows.tolist())
            for v in coverage.projections
        ]
        return CoverageData(views=projections, logarithmic=coverage.logarithmic)

    def build(self, axes: int, positive: set[str]) -> Coverage:
        require(positive.issuperset(self.logarithmic), "a logarithmic input is not positive")
        for projection in self.views:
            lengths = {*map(len, projection.matrix), *map(len, projection.rows)}
            require(
                len(projection.matrix) == axes and len(lengths) == 1,
                "a projection has the wrong shape",
            )
        projections = (
            Projection(np.array(projection.matrix), np.array(projection.rows))
            for projection in self.views
        )
        return Coverage(tuple(projections), self.logarithmic)
