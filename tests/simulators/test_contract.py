"""What every built-in model promises."""

import math
import pickle
import random
import re
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from epitune import EpituneWarning, ExactR0, Simulator, simulators
from epitune.platform.identity.fingerprint import Survey
from epitune.platform.model.simulator import probe_of, r0_definition, transformed_r0
from epitune.platform.runner import Point
from epitune.sensitivity.analysis import sensitivity
from epitune.simulators._shared.user_files import read_once
from tests import scripts
from tests.simulators.contract import TERMS, check_run
from tests.support import ROOT, MemoryRunner, sized


@pytest.fixture(params=simulators.__all__)
def model(request):
    return getattr(simulators, request.param)


@pytest.fixture
def small(model):
    return model.with_params(**TERMS[model.name].small)


def estimate_r0(model, name, replicates):
    """R0 by any definition, and its standard error."""
    _, definition = r0_definition(model, name)
    if isinstance(definition, ExactR0):
        return model.exact_r0(name), 0.0
    runs = MemoryRunner(seed=1).run(probe_of(model, definition), [Point({}, range(replicates))]).values
    top, bottom = runs[definition.output], runs[definition.per] if definition.per else np.ones(replicates)
    ratio = top.sum() / bottom.sum()
    error = np.std(top - ratio * bottom, ddof=1) / bottom.mean() / math.sqrt(replicates)
    to_r0 = transformed_r0(model, definition, {})
    return to_r0(ratio), abs(to_r0(ratio + error) - to_r0(ratio))


def test_everything_is_declared(model):
    assert isinstance(model, Simulator)
    assert model.description
    assert [name for name, item in (dict(model.parameters) | dict(model.outputs)).items() if not item.meaning] == []
    assert all(definition.meaning and definition.vary for definition in model.r0_definitions.values())
    dims = {dim for output in model.outputs.values() for dim in output.dims or ()} | {"day", "scenario", "replicate"}
    assert not model.outputs.keys() & (model.parameters.keys() | dims)
    assert not model.parameters.keys() & dims


def test_every_parameter_and_output_has_a_short_label_of_its_own(model):
    declared = dict(model.parameters) | dict(model.outputs)
    labels = [item.label for item in declared.values()]
    assert [name for name, item in declared.items() if not re.fullmatch(r"[A-Z][^_=]{3,40}", item.label)] == []
    assert [label for label in labels if labels.count(label) > 1] == []
    assert [name for name, item in declared.items() if re.search(r"NaN|None|True|False|_", item.meaning)] == []


def test_the_same_seed_gives_the_same_run_and_another_seed_another(small):
    first, other, again = small.run(1), small.run(2), small.run(1)
    np.testing.assert_equal(again, first)
    assert any(not np.array_equal(other[name], first[name], equal_nan=True) for name in first)


def test_the_global_generators_are_left_alone(small):
    """So they need no seeding for a built-in model."""
    from numba import _helperlib as helpers

    def states():
        compiled = [helpers.rnd_get_state(at()) for at in (helpers.rnd_get_np_state_ptr, helpers.rnd_get_py_state_ptr)]
        return pickle.dumps((np.random.get_state(), random.getstate(), compiled))

    before = states()
    small.run(3)
    assert states() == before


def test_a_replicate_does_not_depend_on_those_before_it(small):
    """A worker keeps one set of parameters for many replicates."""
    in_turn = MemoryRunner().run(small, [Point({}, range(4))]).values
    alone = MemoryRunner().run(small, [Point({}, range(3, 4))]).values
    for name, values in alone.items():
        np.testing.assert_equal(in_turn[name][(slice(3, 4), *map(slice, values.shape[1:]))], values, err_msg=name)


def test_none_of_the_users_modules_is_part_of_the_model(model):
    survey = Survey()
    survey.digest_model(model)
    assert not survey.modules & sys.modules.keys()


def test_reading_a_table_does_not_change_the_model(model):
    before = Survey().digest_model(model)
    read_once(len, [model.name])
    assert Survey().digest_model(model) == before


def test_a_worker_can_be_sent_the_model(small):
    function, params = pickle.loads(cloudpickle.dumps((small.function, small._schema.params_class(**small._given))))
    np.testing.assert_equal(function(np.random.default_rng(1), params), small.run(1))


def test_a_new_process_runs_the_stored_kernels_without_loading_the_compiler(small):
    program = (
        "import pickle, sys; from epitune import simulators; name, given = pickle.load(sys.stdin.buffer)\n"
        "run = getattr(simulators, name).with_params(**given).run(1)\n"
        "pickle.dump((run, list(sys.modules)), sys.stdout.buffer)"
    )
    here, request = small.run(1), pickle.dumps((small.name, TERMS[small.name].small))
    finished = subprocess.run([sys.executable, "-c", program], input=request, stdout=subprocess.PIPE, check=True)
    there, modules = pickle.loads(finished.stdout)
    np.testing.assert_equal(there, here)
    assert "numba.np.linalg" not in modules


def test_outputs_are_as_declared_and_people_are_conserved(model, small):
    check_run(model, model.run())
    for seed, changes in enumerate(model.scenarios.values()):
        scenario = small.with_params(**changes | TERMS[model.name].small)
        check_run(scenario, scenario.run(seed))


def test_sensitivity_with_no_outputs_named_leaves_out_those_that_can_be_undefined():
    model = simulators.remote_community.with_params(**TERMS["remote_community"].small)
    with pytest.warns(EpituneWarning) as warned:
        result = sensitivity(MemoryRunner(1), model, vary={"p_transmission": (0.0, 0.2)}, method="prcc", samples=32)
    assert "infectious_when_identified has no indices" in " ".join(str(warning.message) for warning in warned)
    assert "final_size" in result.indices


def test_a_scenario_keeps_a_calibration(model):
    calibrated = next(iter(model.r0_definitions.values())).vary.keys()
    overriding = {label for label, changes in model.scenarios.items() if calibrated & changes.keys()}
    assert overriding <= set(TERMS[model.name].reference_settings)


def test_with_no_transmission_nobody_is_infected(small):
    terms = TERMS[small.name]
    inert = small.with_params(**terms.no_transmission)
    assert sum(terms.local_infections(small.run(seed)) for seed in range(5)) > 0
    for seed in range(5):
        check_run(inert, run := inert.run(seed))
        assert terms.local_infections(run) == 0


@pytest.mark.parametrize(
    ("name", "exact", "counted"), [(name, *pair) for name, terms in TERMS.items() for pair in terms.counted_r0.items()]
)
def test_counted_offspring_agree_with_the_exact_r0(name, exact, counted):
    model = getattr(simulators, name)
    estimate, error = estimate_r0(model, counted, sized(60, 600))
    assert model.exact_r0(exact) == pytest.approx(estimate, abs=4 * error)


def test_the_default_search_spans_any_usual_r0(model):
    name, definition = r0_definition(model)
    ((parameter, ends),) = definition.vary.items()
    (low, low_error), (high, high_error) = (estimate_r0(model.with_params(**{parameter: end}), name, 8) for end in ends)
    assert low + 4 * low_error < 1
    assert high - 4 * high_error > 10


def with_bounds_checks(*arguments):
    return scripts.run([sys.executable, *arguments], ROOT, check=False, NUMBA_BOUNDSCHECK="1")


def test_bounds_checking_reaches_the_steps():
    program = (
        "import numpy; from epitune.simulators._shared.compiled import kernel, step\n"
        "past_the_end = step(lambda values: values[3])\n"
        "kernel(lambda values: past_the_end(values))(numpy.zeros(3))"
    )
    assert "IndexError" in with_bounds_checks("-c", program).stderr


def test_no_corner_of_the_parameters_indexes_outside_an_array(model):
    finished = with_bounds_checks("-m", "tests.simulators.contract", model.name)
    tried = finished.stdout.splitlines()
    assert finished.returncode == 0, f"{tried[-1:]}\n{finished.stderr}"
    assert len(tried) > len(model.parameters)
