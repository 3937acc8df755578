"""What each option invalidates, and how its messages name it."""

import pytest

import lsrpa
from lsrpa.driver.options import NAMES, Options, Stage, energy_settings
from lsrpa.errors import speaking_in_flags


def test_the_options_that_name_a_stored_result_are_those_of_the_format():
    expected = {"method", "solver", "grid", "npoints", "tol", "frozen", "fno", "root"}
    assert set(Options().invalidating(Stage.RESULT)) == expected


def test_only_resources_and_output_leave_an_energy_alone():
    others = set(NAMES) - set(energy_settings(Options()))
    assert others == {"method", "max_memory", "scratch", "checkpoint", "verbose"}


@pytest.mark.parametrize("name", ["method", "tol", "allow_unconverged"])
def test_none_is_refused_where_it_is_not_the_default(name):
    with pytest.raises(lsrpa.InputError, match=name):
        Options().replace(**{name: None})


def test_a_message_names_the_flag_under_the_command():
    with speaking_in_flags(), pytest.raises(lsrpa.InputError, match="--max-memory must be"):
        Options().replace(max_memory=0)
