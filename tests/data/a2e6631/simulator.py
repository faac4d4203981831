#!/usr/bin/env python3
"""A reactor as a function and as a program. The journal beside it holds a digest of this file."""

import json
import math
import sys


def simulate(v):
    temperature, feed = v.get("T", 360), v["feed"]
    unreacted = feed * math.exp(-math.exp((temperature - 350) / 30) / feed)
    return {"unreacted": unreacted, "cost": 2 * unreacted + feed * (temperature - 300) / 100}


if __name__ == "__main__":
    print(json.dumps(simulate(json.load(sys.stdin))))
