import numpy as np
import pytest

from surrogate import InputError, SurrogateWarning
from surrogate.soc import from_plant_data

NAMES = ["u", "flow"]


def plant(bend, *, follow=False):
    """The flow is u + d + bend u^2. Without a bend, Juu is 2 and the loss is (u - d)^2."""
    u, d = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    if follow:
        u = d
    flow = u + d + bend * u**2
    return {"u": u, "flow": flow, "J": (u - d) ** 2 + 40 * (flow - u), "d": d}


def priced(bend):
    """The cost is u^2 and a priced flow that bends. Its Juu is 2 + 80 bend."""
    data = plant(bend)
    return data | {"J": data["u"] ** 2 + 40 * (data["flow"] - data["u"])}


@pytest.mark.parametrize(
    ("Juu", "message"),
    [(18, "implies 0.11 times the Hessian"), (None, "nearly linear"), (-1, "no minimum")],
)
def test_curvature_that_the_fit_cannot_see_leaves_h_undetermined(Juu, message):
    data = priced(0.2)
    with pytest.warns(SurrogateWarning, match=message):
        found = from_plant_data(data, NAMES, "J", [1, 1], Juu=Juu)
    assert not found.determined
    with pytest.warns(SurrogateWarning, match=message):
        assert "loss" not in found.monitor(data)


def test_a_measured_curvature_clears_a_cost_that_is_nearly_linear():
    data = plant(0)
    found = from_plant_data(data, NAMES, "J", [1, 1], Juu=2)
    assert found.determined
    np.testing.assert_allclose(found.monitor(data)["loss"], (data["u"] - data["d"]) ** 2, atol=1e-6)


def test_inputs_that_followed_the_disturbance_do_not_determine_h():
    data = plant(0, follow=True)
    with pytest.warns(SurrogateWarning, match="never vary"):
        assert not from_plant_data(data | {"J": data["u"] ** 2}, NAMES, "J", [1, 1]).determined


def test_gains_and_curvature_are_checked_themselves():
    with pytest.warns(SurrogateWarning, match="do not tell the inputs apart"):
        assert not from_plant_data(plant(0), NAMES, "J", [[1, 2], [1, 2]]).determined
    with pytest.raises(InputError, match="shape"):
        from_plant_data(plant(0), NAMES, "J", [1, 1], Juu=np.eye(2))
