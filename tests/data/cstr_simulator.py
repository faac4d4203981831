"""The cstr case as an external program, with 1e-6 relative noise."""

import json
import math
import random
import sys


def simulate(v):
    low, high = -v["C_B_in"], v["C_A_in"]
    for _ in range(60):
        made = (low + high) / 2
        A, B, T = v["C_A_in"] - made, v["C_B_in"] + made, v["T_i"] + 5 * made
        rate = 5e3 * math.exp(-1e4 / 1.987 / T) * A - 1e6 * math.exp(-1.5e4 / 1.987 / T) * B
        low, high = (made, high) if 60 * rate > made else (low, made)
    exact = {"C_A": A, "C_B": B, "T": T, "J": (1.657e-3 * v["T_i"]) ** 2 - 2.009 * B}
    noise = random.Random(repr(v))
    return {name: x * (1 + 1e-6 * noise.gauss(0, 1)) for name, x in exact.items()}


if __name__ == "__main__":
    print("CSTR simulator {banner}")
    print(json.dumps(simulate(json.load(sys.stdin))))
