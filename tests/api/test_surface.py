import json

import pytest

from tests.api import surface


def test_programs_written_for_the_last_release_still_work():
    assert surface.breaks(json.loads(surface.RELEASED.read_text()), surface.describe()) == []


def test_the_public_interface_is_the_recorded_one():
    recorded = json.loads(surface.CURRENT.read_text())
    assert surface.describe() == recorded, "if that is meant, run python -m tests.api.surface"


@pytest.mark.parametrize(
    ("arguments", "compatible"),
    [
        ("x y= * key=", True),
        ("x= y= z= * other= key=", True),
        ("x y= key=", True),
        ("y= x * key=", False),
        ("x z= y= * key=", False),
        ("x * y= key=", False),
        ("x y * key=", False),
        ("x y= * key= other", False),
        ("x y= * seed=", False),
    ],
)
def test_a_change_of_arguments_is_judged_by_the_calls_it_breaks(arguments, compatible):
    found = surface.breaks({"f": ["x", "y=", "*", "key="]}, {"f": arguments.split(), "g": ["a"]})
    assert (found == []) == compatible


def test_a_lost_name_a_longer_result_and_a_new_demand_are_breaks():
    old = {"f": [], "Result fields": ["a"], "Base": [], "Base step required": []}
    new = {"Result fields": ["a", "b"], "Base": [], "Base move required": []}
    assert [text.split()[0] for text in surface.breaks(old, new)] == ["Base", "f", "Result"]
