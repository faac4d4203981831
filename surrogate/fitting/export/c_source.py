"""C code generation: a surrogate as one file that needs only the standard library."""

import json
from collections.abc import Sequence

import casadi as ca

from surrogate.engines.layout import Variable
from surrogate.fitting.export.c_names import check_c_name
from surrogate.fitting.export.surrogate_file import Output


def c_source(
    function: ca.Function, inputs: Sequence[Variable], outputs: Sequence[Output], name: str
) -> str:
    """Return C source for `function`, with a wrapper that checks the domain.

    The first result of `function` is the outputs. The second lies in 0..1 inside the domain.
    """
    check_c_name(name)
    x = function.sx_in(0)
    core = ca.Function(f"{name}_core", [x], function.call([x]))
    confined = function.numel_out(1)
    generator = ca.CodeGenerator(core.name(), {"with_export": False})
    generator.add(core)

    def literal(v: Variable | Output) -> str:
        """Quote a name so that it cannot end a C comment."""
        return json.dumps(f"{v.name} {v.unit}".strip()).replace("*", "\\u002a")

    # Plain floats are needed, since the repr of a NumPy float is not valid C.
    ranges = [(float(v.lower), float(v.upper)) for v in inputs]
    legend = [
        f" *   in[{i}]  {literal(v)}, {lower!r} to {upper!r}"
        for i, (v, (lower, upper)) in enumerate(zip(inputs, ranges))
    ]
    legend += [f" *   out[{i}] {literal(v)}" for i, v in enumerate(outputs)]
    tests = [f"in[{i}] >= {low!r} && in[{i}] <= {high!r}" for i, (low, high) in enumerate(ranges)]
    tests += [f"region[{i}] >= -1e-9 && region[{i}] <= 1 + 1e-9" for i in range(confined)]
    inside = " &&\n    ".join(tests)
    return "\n".join([
        generator.dump(),
        "/* Returns 0, or 1 outside the sampled or the feasible region, where `out` is a guess.",
        *legend,
        " */",
        f"int {name}(const double* in, double* out) {{",
        f"  const double* arguments[{core.sz_arg()}] = {{0}};",
        f"  double* results[{core.sz_res()}] = {{0}};",
        f"  casadi_int indices[{core.sz_iw() + 1}];",
        f"  double work[{core.sz_w() + 1}];",
        f"  double region[{confined + 1}];",
        "  arguments[0] = in;",
        "  results[0] = out;",
        "  results[1] = region;",
        f"  {name}_core(arguments, results, indices, work, 0);",
        f"  return !({inside});",
        "}",
        "",
    ])  # fmt: skip
