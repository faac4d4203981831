"""Detection of kinks in a model's expression graph, by Griewank's switching variables.

Each abs, sign, fmax, fmin and comparison has an argument whose sign says which formula applies. So
has a rounded one, sqrt(a^2 + eps^2), from which smoothed maxima and phase equations are built: with
a small eps it behaves like a kink.
"""

import casadi as ca
import numpy as np

from surrogate._arrays import Array
from surrogate.engines.equations.symbolic import Equations
from surrogate.engines.solutions import Kink, PointQuantities, Solutions
from surrogate.errors import listing
from surrogate.numerics.evaluation import evaluate

_UNARY_SWITCHES = {ca.OP_FABS: "abs", ca.OP_SIGN: "sign"}
_BINARY_SWITCHES = {ca.OP_FMAX: "max", ca.OP_FMIN: "min", ca.OP_LT: "test", ca.OP_LE: "test"}
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_CANDIDATE_OPERATIONS = {*_UNARY_SWITCHES, *_BINARY_SWITCHES, *_POWERS, ca.OP_SQRT, ca.OP_COPYSIGN}
_MAX_NAMED = 3


class KinkFinder:
    """The `kinks` of a model's equations and signals, and their switching variables."""

    def __init__(self, equations: Equations) -> None:
        self._variables = ca.vertcat(equations.z, equations.d)
        graph = ca.Function("graph", [self._variables], [equations.g, equations.s])
        indices = [
            k
            for k in range(graph.n_instructions())
            if graph.instruction_id(k) in _CANDIDATE_OPERATIONS
        ]
        nodes = graph.instructions_sx() if indices else None
        switches = [switch for k in indices if nodes is not None and (switch := _switch(nodes[k]))]
        self._arguments = ca.vertcat(ca.SX(0, 1), *(argument for _, argument, _ in switches))

        names = dict(
            zip(map(ca.SX.element_hash, self._variables.nonzeros()), equations.layout.variables)
        )
        kinks = []
        for kind, argument, rounding in switches:
            used = [names[symbol.element_hash()] for symbol in ca.symvar(argument)]
            kinks.append(Kink(f"the {kind} of {listing(used, _MAX_NAMED)}", rounding))
        self.kinks = tuple(kinks)

        direction = ca.SX.sym("v", self._variables.numel())
        change = ca.jtimes(self._arguments, self._variables, direction) if switches else ca.SX(0, 1)
        self._values = ca.Function("a", [self._variables], [ca.densify(self._arguments)])
        self._changes = ca.Function("da", [self._variables, direction], [ca.densify(change)])

    def switching_variables(self, solutions: Solutions) -> PointQuantities:
        """Return the switching variables at the solutions, with gradients if those have any."""
        count = self._variables.numel()
        variables = solutions.values[:, :count]
        (values,) = evaluate(self._values, variables)
        if solutions.gradients is None:
            return PointQuantities(values, None)
        directions = solutions.gradients[:, :count].transpose(2, 0, 1)
        return PointQuantities(
            values,
            np.stack(
                [self.directional_derivatives(variables, direction) for direction in directions],
                axis=2,
            ),
        )

    def directional_derivatives(self, variables: Array, directions: Array) -> Array:
        """Return the switching variables' derivatives along `directions`, one row a point."""
        return evaluate(self._changes, variables, directions)[0]


def _switch(node: ca.SX) -> tuple[str, ca.SX, float] | None:
    """Return the kind, the switching variable and the rounding of a node that switches."""
    operation = node.op()
    if operation in _UNARY_SWITCHES:
        return _UNARY_SWITCHES[operation], node.dep(0), 0.0
    if operation in _BINARY_SWITCHES:
        return _BINARY_SWITCHES[operation], node.dep(0) - node.dep(1), 0.0
    if operation == ca.OP_COPYSIGN:
        return None if node.dep(1).is_constant() else ("sign", node.dep(1), 0.0)
    if operation != ca.OP_SQRT and not _is_power(node, 0.5):
        return None
    inner = node.dep(0)
    if (argument := _base_of_square(inner)) is not None:
        return "abs", argument, 0.0
    if inner.op() != ca.OP_ADD:
        return None
    for square, constant in ((inner.dep(0), inner.dep(1)), (inner.dep(1), inner.dep(0))):
        argument = _base_of_square(square)
        if argument is not None and constant.is_constant() and float(constant) > 0:
            return "smoothed max", argument, float(constant) ** 0.5
    return None


def _is_power(node: ca.SX, exponent: float) -> bool:
    return node.op() in _POWERS and node.dep(1).is_constant() and float(node.dep(1)) == exponent


def _base_of_square(node: ca.SX) -> ca.SX | None:
    """Return the expression of which the node is the square, if any."""
    is_product = node.op() == ca.OP_MUL and ca.is_equal(node.dep(0), node.dep(1), 3)
    return node.dep(0) if node.op() == ca.OP_SQ or is_product or _is_power(node, 2) else None
