import json

import pandas as pd
import pytest

from pipelines.user_code import user_errors
from surrogate import InputError


@pytest.mark.parametrize("slip", [lambda: json.loads("{"), lambda: pd.Series([1])["missing"]])
def test_a_failure_inside_any_library_is_placed_in_the_users_file(slip):
    with pytest.raises(InputError) as caught, user_errors("model.py:plant"):
        slip()
    assert str(caught.value).startswith(f"{__file__}, line {slip.__code__.co_firstlineno}:")
