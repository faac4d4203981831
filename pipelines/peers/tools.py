"""The peers, each with the settings that are worth trying on small tables."""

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

from pipelines.peers.fits import Data, Fit, Setting, Tool, labels, scaled, tie
from surrogate._arrays import Array

# SMT's ten starts of its likelihood search take minutes beyond this many rows, so it gets three.
_MANY_ROWS, _FEW_STARTS = 200, 3
_TRAINING_SHARE = 0.8  # of the rows, in PySMO's own cross-validation
_HIGHEST_ORDER = 6


def _pysmo(trainer: type, data: Data, **options: Any) -> Fit:
    names = labels(data.x.shape[1])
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
        tie(block, list(block.fit.inputs.values()), inputs)
        return block.fit.outputs["y"]

    return Fit(predict, write)


def _pysmo_polynomial(data: Data, *, degree: int) -> Fit:
    """It has powers of each input and products of two. Products of up to `degree` factors are
    added as extra features, as far as the rows can determine them."""
    rows, axes = data.x.shape
    room = _TRAINING_SHARE * rows - (1 + _HIGHEST_ORDER * axes + axes * (axes - 1) // 2)
    extra: list[str] = []
    for count in range(3, degree + 1):
        factors = itertools.combinations_with_replacement(labels(axes), count)
        products = ["*".join(names) for names in factors if len(set(names)) > 1]
        if len(extra) + len(products) >= room:
            break
        extra += products
    return _pysmo(
        pysmo.PysmoPolyTrainer,
        data,
        maximum_polynomial_order=_HIGHEST_ORDER if room > 0 else 3,
        multinomials=True,
        extra_features=extra or None,
        number_of_crossvalidations=10,
        training_split=_TRAINING_SHARE,
        solution_method="mle",
    )


def _network(data: Data, *, layers: tuple[int, ...], penalty: float) -> Fit:
    """OMLT trains nothing itself. Here scikit-learn does, by L-BFGS until it stalls."""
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
        tie(block, list(block.fit.inputs.values()), inputs)
        return block.fit.outputs[0]

    return Fit(network.predict, write)


def _smt(kind: type, data: Data, **options: Any) -> Any:
    if len(data.x) > _MANY_ROWS:
        options["n_start"] = _FEW_STARTS
    model = kind(print_global=False, **options)
    model.set_training_values(data.x, data.y)
    if kind is GEKPLS and data.slopes is not None:
        for axis, slopes in enumerate(data.slopes.T):
            model.set_training_derivatives(data.x, slopes[:, None], axis)
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()
    return model


def _smt_fit(model: Any) -> Fit:
    """SMT has no Pyomo form, so its predictor is written out here, for the Gaussian kernel."""

    def write(block: Any, inputs: Sequence[Any]) -> Any:
        if model.options["corr"] != "squar_exp":
            raise NotImplementedError("Only the Gaussian kernel can be written in Pyomo.")
        theta = model.optimal_theta
        if isinstance(model, GEKPLS):
            theta = model.coeff_pls**2 @ theta
        block.x = pyo.Var(range(len(inputs)))
        standardized = [(x - c) / s for x, c, s in zip(inputs, model.X_offset, model.X_scale)]
        tie(block, list(block.x.values()), standardized)
        total = model.optimal_par["beta"].item()
        for weight, centre in zip(model.optimal_par["gamma"].ravel(), model.X_norma):
            distance = sum(t * (x - c) ** 2 for t, x, c in zip(theta, block.x.values(), centre))
            total += weight * pyo.exp(-distance)
        return model.y_mean.item() + model.y_std.item() * total

    return Fit(lambda x: model.predict_values(x).ravel(), write)


def _kriging(data: Data, **options: Any) -> Fit:
    return _smt_fit(_smt(KRG, data, **options))


def _gradient_kriging(data: Data) -> Fit:
    """With all components, as there are few inputs, and one extra point for each row."""
    axes = data.x.shape[1]
    limits = np.array([(-1.0, 1.0)] * axes)
    return _smt_fit(_smt(GEKPLS, data, xlimits=limits, n_comp=axes, extra_points=1, delta_x=1e-3))


def _setting(function: Any, *arguments: Any, **options: Any) -> Setting:
    return scaled(partial(function, *arguments, **options))


_RBF, _KRIGING = pysmo.PysmoRBFTrainer, pysmo.PysmoKrigingTrainer
PEERS = [
    Tool("PySMO polynomial", [_setting(_pysmo_polynomial, degree=d) for d in (2, 3, 5)]),
    Tool(
        "PySMO RBF",
        [_setting(_pysmo, _RBF, basis_function="gaussian", regularization=False)],
        for_noise=[_setting(_pysmo, _RBF, basis_function="cubic", regularization=True)],
    ),
    Tool(
        "PySMO kriging",
        [_setting(_pysmo, _KRIGING, regularization=False)],
        for_noise=[_setting(_pysmo, _KRIGING, regularization=True)],
    ),
    Tool(
        "OMLT, tanh network",
        [_setting(_network, layers=layers, penalty=1e-5) for layers in ((20,), (20, 20))],
        for_noise=[_setting(_network, layers=(20,), penalty=1e-2)],
    ),
    Tool(
        "SMT KRG",
        [_setting(_kriging)],
        for_noise=[_setting(_kriging, corr="matern52", eval_noise=True)],
    ),
    Tool("SMT GEKPLS", [_setting(_gradient_kriging)], needs_slopes=True),
]
