"""How messages write numbers, and how the report names a problem's parts."""

import pytest

from hjdc.base import presets
from hjdc.base.words import counted, percent, short
from hjdc.cli.config.problem_file import as_typed
from hjdc.report.tables import flattened


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (short(3.14e-4), "3.1e-4"),
        (short(2e-12), "2.0e-12"),
        (short(0.0), "0"),
        (short(3e13), "3.0e13"),
        (short(float("inf")), "inf"),
        (percent(0), "0%"),
        (percent(1e-7), "under 0.001%"),
        (percent(0.00034), "0.034%"),
        (percent(0.00999), "1%"),
        (percent(0.912), "91.2%"),
        (counted(1, "pass"), "1 pass"),
        (counted(5, "pass"), "5 passes"),
        (counted(0, "control"), "0 controls"),
    ],
)
def test_numbers_have_one_form(text, wanted):
    assert text == wanted


@pytest.mark.parametrize(
    ("option", "present", "absent"),
    [
        ("air3d", {"reach.target", "horizon", "parameters.speed"}, {"g", "T"}),
        ("van_der_pol", {"control.f", "terminal_cost", "horizon"}, {"g", "T"}),
        ("chain", {"hamiltonian", "g", "T"}, {"horizon"}),
    ],
)
def test_the_report_uses_the_keys_of_a_problem_file(option, present, absent):
    config = {"hamiltonian": presets.option("hamiltonian", option), "g": {"formula": "x"}, "T": 1}
    keys = {key for key, value in flattened(as_typed(config)).items() if value is not None}
    assert present <= keys and not absent & keys
    assert not any(key.startswith("hamiltonian.") for key in keys)
