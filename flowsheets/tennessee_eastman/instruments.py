"""The benchmark's sensors, and the sets of them that the retrofit paper chooses from."""

# XMEAS 1 to 22: the unit and the standard deviation of the noise.
_CONTINUOUS = [
    ("kscmh", 0.0012), ("kg/h", 18), ("kg/h", 22), ("kscmh", 0.05), ("kscmh", 0.2), ("kscmh", 0.21),
    ("kPa", 0.3), ("%", 0.5), ("°C", 0.01), ("kscmh", 0.0017), ("°C", 0.01), ("%", 1), ("kPa", 0.3),
    ("m3/h", 0.125), ("%", 1), ("kPa", 0.3), ("m3/h", 0.115), ("°C", 0.01), ("kg/h", 1.15),
    ("kW", 0.2), ("°C", 0.01), ("°C", 0.01),
]  # fmt: skip
_GAS_NOISE = [0.25, 0.1, 0.25, 0.1, 0.25, 0.025]

# For each XMEAS: unit, noise, and hours between an analyser's samples.
SENSORS: dict[int, tuple[str, float, float | None]] = dict(
    enumerate(
        [
            *((unit, noise, None) for unit, noise in _CONTINUOUS),
            *(("mol %", noise, 0.1) for noise in (*_GAS_NOISE, *_GAS_NOISE, 0.05, 0.05)),
            *(("mol %", noise, 0.25) for noise in (0.01, 0.01, 0.01, 0.5, 0.5)),
        ],
        1,
    )
)
# Assumed, since none is published: about a flow meter's noise in terms of its valve.
VALVE_NOISE = 0.25  # percentage points

FREE_VALVES = (1, 2, 3, 4, 6, 7, 8, 10, 11)
_HELD = (7, 8, 12, 15, 17, 19, 40)


def candidates(*, analysers: bool) -> list[str]:
    """The 43 or 25 measurements and valve commands that the existing loops leave free to vary."""
    sensors = [k for k, (_, _, period) in SENSORS.items() if analysers or not period]
    return [f"XMEAS{k}" for k in sensors if k not in _HELD] + [f"XMV{j}" for j in FREE_VALVES]
