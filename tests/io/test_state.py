import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist

CONTROLLER = control.Uniformity(initial=32, minimum=16, maximum=64, window=6)
GOING_ON = """
import sys, jax, jaxpf, numpy as np
controller = jaxpf.control.Uniformity(initial=32, minimum=16, maximum=64, window=6)
like = jaxpf.init(jax.random.key(99), jaxpf.models.local_level(), controller, capacities=[64])
state, rows = jaxpf.load_state(sys.argv[1], like), []
for y in jaxpf.data.nile()[15:40]:
    state, result = jaxpf.step(state, y)
    rows.append(np.hstack(jax.tree.leaves(result)))
np.save(sys.argv[2], np.array(rows, float))
"""


def begin(model=None, particles=CONTROLLER, seed=0, **options):
    model = models.local_level() if model is None else model
    return jaxpf.init(jax.random.key(seed), model, particles, capacities=[64], **options)


@pytest.fixture
def saved(tmp_path):
    jaxpf.save_state(tmp_path / "state", begin())
    return tmp_path / "state"


@pytest.mark.slow
def test_another_process_goes_on_with_the_same_results(tmp_path):
    state, rows = begin(models.local_level(level_variance=900.0)), []
    for number, y in enumerate(jaxpf.data.nile()[:40]):
        if number == 15:  # in the middle of a block
            jaxpf.save_state(tmp_path / "state", state)
        state, result = jaxpf.step(state, y)
        rows.append(np.hstack(jax.tree.leaves(result)))
    subprocess.run([sys.executable, "-c", GOING_ON, tmp_path / "state", tmp_path / "rows.npy"], check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "rows.npy"), np.array(rows[15:], float))


def test_a_batch_of_states_comes_back(tmp_path):
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), begin(seed=1), begin(seed=2))
    jaxpf.save_state(tmp_path / "state", batch)
    loaded = jaxpf.load_state(tmp_path / "state", jax.tree.map(np.zeros_like, batch))
    jax.tree.map(np.testing.assert_array_equal, loaded, batch)


def other_noise():
    return models.local_level().replace(observation=lambda p, x, step: dist.Normal(x, 50.0))


@pytest.mark.parametrize(
    ("like", "words"),
    [
        (lambda: begin(particles=CONTROLLER.replace(draws=5)), "draws is 7, and like's is 5"),
        (lambda: begin(resampling="stratified"), "resampling is 'systematic'"),
        (lambda: begin(models.stochastic_growth()), "initial_mean is float32"),
        (lambda: begin(other_noise()), "another model"),
    ],
)
def test_another_filter_is_refused(saved, like, words):
    with pytest.raises(ValueError, match=words):
        jaxpf.load_state(saved, like())


def test_a_change_that_only_later_steps_would_show_is_refused(tmp_path):
    def jumping_at(number):
        return models.local_level().replace(transition=lambda p, x, step: dist.Normal(x + (step.number == number), 9.0))

    jaxpf.save_state(tmp_path / "state", begin(jumping_at(10), 64))
    with pytest.raises(ValueError, match="another model"):
        jaxpf.load_state(tmp_path / "state", begin(jumping_at(30), 64))


def test_the_same_model_in_other_words_is_accepted(saved):
    model = models.local_level()
    like = begin(model.replace(initial=lambda p: model.initial(p)), seed=5)
    np.testing.assert_array_equal(jaxpf.load_state(saved, like).particles, begin().particles)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b"year,volume\n", lambda b: b[:200] + b[300:]]
)
def test_a_damaged_file_is_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        jaxpf.load_state(saved, begin())


def test_the_file_has_no_pickle_and_a_later_version_is_refused(saved, tmp_path):
    arrays = dict(np.load(saved, allow_pickle=False))
    header = json.loads(str(arrays["header"]))
    assert header["format_version"] == 1
    np.savez(tmp_path / "later.npz", **arrays | {"header": json.dumps(header | {"format_version": 2})})
    with pytest.raises(ValueError, match="format version 2"):
        jaxpf.load_state(tmp_path / "later.npz", begin())
    np.savez(tmp_path / "pickled.npz", **arrays | {"arr_0": np.array([{}])})
    with pytest.raises(ValueError, match="damaged"):
        jaxpf.load_state(tmp_path / "pickled.npz", begin())


def test_counts_that_were_saved_in_32_bits_are_read_into_64(tmp_path):
    def counting(dtype):
        return jaxpf.Model(
            lambda p: dist.Dirac(dtype(7)), lambda p, x, step: dist.Dirac(x), lambda p, x, step: dist.Normal(x)
        )

    with jax.enable_x64():
        jaxpf.save_state(tmp_path / "state", begin(counting(np.int32), 64))
        particles = jaxpf.load_state(tmp_path / "state", begin(counting(np.int64), 64)).particles
        assert particles.dtype == np.int64 and (particles == 7).all()
