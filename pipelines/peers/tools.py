"""The peers: PySMO's polynomials, RBFs and kriging, OMLT's networks, and SMT's KRG and GEKPLS.

Each has the settings that are worth trying on small tables.
"""

import contextlib
import io
import itertools
import tempfile
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core.surrogate import pysmo_surrogate as pysmo
from idaes.core.surrogate.surrogate_block import SurrogateBlock
from omlt import OmltBlock
from omlt.neuralnet import NetworkDefinition, ReducedSpaceSmoothNNFormulation
from omlt.neuralnet.layer import DenseLayer, InputLayer
from sklearn.neural_network import MLPRegressor
from smt.surrogate_models import GEKPLS, KRG

from pipelines.peers.tool_interface import (
    FitMethod,
    FittingTool,
    LabelledPoints,
    PeerFit,
    input_names,
    link_inputs,
    with_scaling,
)
from surrogate._arrays import Array

# SMT's ten starts of its likelihood search take minutes beyond this many rows, so it gets three.
_MANY_ROWS, _FEW_STARTS = 200, 3
_TRAINING_FRACTION = 0.8  # of the rows, in PySMO's own cross-validation
_HIGHEST_ORDER = 6


def _pysmo(trainer: type, data: LabelledPoints, **options: Any) -> PeerFit:
    names = input_names(data.x.shape[1])
    table = pd.DataFrame(data.x, columns=names).assign(y=data.y)
    np.random.seed(0)  # PySMO draws from the global generator
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),  # it leaves a pickle where it runs
        contextlib.redirect_stdout(io.StringIO()),
    ):
        trained = trainer(
            input_labels=names, output_labels=["y"], training_dataframe=table, **options
        ).train_surrogate()
    fitted = pysmo.PysmoSurrogate(trained, names, ["y"])

    def predict(x: Array) -> Array:
        return np.asarray(fitted.evaluate_surrogate(pd.DataFrame(x, columns=names))["y"])

    def write(block: Any, inputs: Sequence[Any]) -> Any:
        block.fit = SurrogateBlock(concrete=True)
        block.fit.build_model(fitted)
        link_inputs(block, list(block.fit.inputs.values()), inputs)
        return block.fit.outputs["y"]

    return PeerFit(predict, write)


def _pysmo_polynomial(data: LabelledPoints, *, degree: int) -> PeerFit:
    """Fit PySMO's polynomial, which has powers of each input and products of two inputs.

    Products of up to `degree` factors are added as extra features, as far as the rows can determine
    them.
    """
    rows, axes = data.x.shape
    spare_rows = _TRAINING_FRACTION * rows - (1 + _HIGHEST_ORDER * axes + axes * (axes - 1) // 2)
    extra: list[str] = []
    for count in range(3, degree + 1):
        factors = itertools.combinations_with_replacement(input_names(axes), count)
        products = ["*".join(names) for names in factors if len(set(names)) > 1]
        if len(extra) + len(products) >= spare_rows:
            break
        extra += products
    return _pysmo(
        pysmo.PysmoPolyTrainer,
        data,
        maximum_polynomial_order=_HIGHEST_ORDER if spare_rows > 0 else 3,
        multinomials=True,
        extra_features=extra or None,
        number_of_crossvalidations=10,
        training_split=_TRAINING_FRACTION,
        solution_method="mle",
    )


def _network(data: LabelledPoints, *, layers: tuple[int, ...], penalty: float) -> PeerFit:
    """Train a tanh network by scikit-learn's L-BFGS until it stalls. OMLT only formulates it."""
    network = MLPRegressor(
        hidden_layer_sizes=layers,
        activation="tanh",
        solver="lbfgs",
        alpha=penalty,
        max_iter=10_000,
        tol=1e-10,
        random_state=0,
    ).fit(data.x, data.y)

    def write(block: Any, inputs: Sequence[Any]) -> Any:
        definition, last = NetworkDefinition(), InputLayer([len(inputs)])
        definition.add_layer(last)
        activations = ["tanh"] * len(layers) + ["linear"]
        for weights, biases, activation in zip(network.coefs_, network.intercepts_, activations):
            before, after = weights.shape
            layer = DenseLayer([before], [after], weights, biases, activation=activation)
            definition.add_layer(layer)
            definition.add_edge(last, layer)
            last = layer
        block.fit = OmltBlock()
        block.fit.build_formulation(ReducedSpaceSmoothNNFormulation(definition))
        link_inputs(block, list(block.fit.inputs.values()), inputs)
        return block.fit.outputs[0]

    return PeerFit(network.predict, write)


def _smt(kind: type, data: LabelledPoints, **options: Any) -> Any:
    if len(data.x) > _MANY_ROWS:
        options["n_start"] = _FEW_STARTS
    model = kind(print_global=False, **options)
    model.set_training_values(data.x, data.y)
    if kind is GEKPLS and data.gradients is not None:
        for axis, gradients in enumerate(data.gradients.T):
            model.set_training_derivatives(data.x, gradients[:, None], axis)
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()
    return model


def _smt_fit(model: Any) -> PeerFit:
    """Wrap an SMT model. SMT has no Pyomo form, so the Gaussian kernel's is written out here."""

    def write(block: Any, inputs: Sequence[Any]) -> Any:
        if model.options["corr"] != "squar_exp":
            raise NotImplementedError("Only the Gaussian kernel can be written in Pyomo.")
        theta = model.optimal_theta
        if isinstance(model, GEKPLS):
            theta = model.coeff_pls**2 @ theta
        block.x = pyo.Var(range(len(inputs)))
        standardized = [(x - c) / s for x, c, s in zip(inputs, model.X_offset, model.X_scale)]
        link_inputs(block, list(block.x.values()), standardized)
        total = model.optimal_par["beta"].item()
        for weight, centre in zip(model.optimal_par["gamma"].ravel(), model.X_norma):
            distance = sum(t * (x - c) ** 2 for t, x, c in zip(theta, block.x.values(), centre))
            total += weight * pyo.exp(-distance)
        return model.y_mean.item() + model.y_std.item() * total

    return PeerFit(lambda x: model.predict_values(x).ravel(), write)


def _kriging(data: LabelledPoints, **options: Any) -> PeerFit:
    return _smt_fit(_smt(KRG, data, **options))


def _gradient_enhanced_kriging(data: LabelledPoints) -> PeerFit:
    """Fit GEKPLS with all components, as inputs are few, and one extra point for each row."""
    axes = data.x.shape[1]
    bounds = np.array([(-1.0, 1.0)] * axes)
    return _smt_fit(_smt(GEKPLS, data, xlimits=bounds, n_comp=axes, extra_points=1, delta_x=1e-3))


def _setting(function: Any, *arguments: Any, **options: Any) -> FitMethod:
    return with_scaling(partial(function, *arguments, **options))


_RBF, _KRIGING = pysmo.PysmoRBFTrainer, pysmo.PysmoKrigingTrainer
PEERS = [
    FittingTool("PySMO polynomial", [_setting(_pysmo_polynomial, degree=d) for d in (2, 3, 5)]),
    FittingTool(
        "PySMO RBF",
        [_setting(_pysmo, _RBF, basis_function="gaussian", regularization=False)],
        for_noise=[_setting(_pysmo, _RBF, basis_function="cubic", regularization=True)],
    ),
    FittingTool(
        "PySMO kriging",
        [_setting(_pysmo, _KRIGING, regularization=False)],
        for_noise=[_setting(_pysmo, _KRIGING, regularization=True)],
    ),
    FittingTool(
        "OMLT, tanh network",
        [_setting(_network, layers=layers, penalty=1e-5) for layers in ((20,), (20, 20))],
        for_noise=[_setting(_network, layers=(20,), penalty=1e-2)],
    ),
    FittingTool(
        "SMT KRG",
        [_setting(_kriging)],
        for_noise=[_setting(_kriging, corr="matern52", eval_noise=True)],
    ),
    FittingTool("SMT GEKPLS", [_setting(_gradient_enhanced_kriging)], needs_gradients=True),
]
