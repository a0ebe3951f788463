"""What is written reads back, and a damaged file gives a sound result or an `InputError`."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from samples import CAMERAS, FISHEYES, TABLES

import jaxsar
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.io.columns import PAIR_TITLES, read_columns, read_series
from jaxsar.io.config import load_config, shipped_config

SEEDED = settings(derandomize=True, deadline=None, max_examples=150, database=None)
STORED = Path(__file__).parents[1] / "released" / "stored"
NAMES = st.text(min_size=1, max_size=8) | st.lists(
    st.sampled_from([*"\n\r\t\"',; =#\xa0\ufeff", "e\u0301", "_x", "_x000A_", "(mm)", "no_of_", "time", "a"]),
    min_size=1,
).map("".join)
STEPS = st.sampled_from([1e-5, 0.004, 1 / 3, 1.0, 40.0, 2e6])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


def times_of(draw, count):
    return draw(st.sampled_from([0, -7, 1.7e9])) + draw(STEPS) * np.arange(count)


@SEEDED
@given(st.lists(NAMES, min_size=1, max_size=4, unique=True), st.integers(1, 6), st.data())
def test_a_take_reads_back(path, names, frames, data):
    values = data.draw(arrays(float, (frames, len(names), 3), elements=st.floats(-1, 1) | st.just(np.inf)))
    positions = data.draw(st.sampled_from([0.5, 900])) * values + data.draw(st.sampled_from([0, [5e5, 20, 4e6]]))
    take = jaxsar.Take(times_of(data.draw, frames), positions, tuple(names))
    path.unlink(missing_ok=True)
    jaxsar.write_take(path, take)
    again = jaxsar.read_take(path)
    assert again.names == take.names
    np.testing.assert_allclose(again.times, take.times, rtol=0, atol=1e-6)
    np.testing.assert_allclose(again.positions, np.where(take.seen()[..., None], positions, np.nan), rtol=0, atol=1e-6)


@SEEDED
@given(arrays(float, (4, 7), elements=st.floats(0.1, 9)), st.data())
def test_poses_read_back(path, values, data):
    values[:, 3:] /= np.linalg.norm(values[:, 3:], axis=1, keepdims=True)
    path.unlink(missing_ok=True)
    jaxsar.write_poses(path, poses := jaxsar.PosePath(times_of(data.draw, 4), values))
    again = jaxsar.read_poses(path)
    np.testing.assert_allclose(np.c_[again.times, again.poses], np.c_[poses.times, values], rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("save", "load"), [(jaxsar.save_camera, jaxsar.load_camera), (jaxsar.save_projector, jaxsar.load_projector)]
)
@settings(SEEDED, max_examples=25)
@given(arrays(float, 19, elements=st.floats(-1, 1, width=32)))
def test_a_camera_reads_back(path, save, load, values):
    matrix = np.array([[900, 0, 320], [0, 900, 240], [0, 0, 1.0]])
    matrix[np.triu_indices(3)] += 50 * np.r_[values[:5], 0]
    camera = jaxsar.Camera.from_opencv((640, 480), matrix, 0.2 * values[5:13], values[13:16], 90 * values[16:])
    path.unlink(missing_ok=True)
    save(path, camera)
    for found, wanted in zip(load(path).to_opencv(), camera.to_opencv(), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)


def sound_take(path):
    take = jaxsar.read_take(path, frame_rate=100)
    assert (np.diff(take.times) > 0).all() and not np.isinf(take.positions).any()


def sound_camera(path):
    assert all(np.isfinite(part).all() for part in jaxsar.load_camera(path).to_opencv())


READERS = {
    "takes": (sound_take, TABLES),
    "cameras": (sound_camera, [*CAMERAS.values(), *FISHEYES.values(), (STORED / "camera.yml").read_text()]),
    "projectors": (jaxsar.load_projector, [(STORED / "projector-1.toml").read_text()]),
    "configs": (lambda path: load_config(path, Scenario), [shipped_config("towel-fan.toml").read_text()]),
    "poses": (jaxsar.read_poses, ["# timestamp tx ty tz qx qy qz qw\n0.1 1 2 3 0 0 0 1\n0.2 1 2 3 0 0 1 0\n"]),
    "series": (lambda path: read_series(path, lambda titles: titles[:1]), ["t (ms);y\n0;1,5\n10;2\n20;3\n"]),
    "pairs": (lambda path: read_columns(path, PAIR_TITLES), ["x,y,z,u,v\n0,1,2,30,40\n1,2,3,40,50\n"]),
    "meshes": (
        jaxsar.read_mesh,
        ["v 0 0 0\nv 1 0 0\nv 2 0 0\nv 2 2 0\nv 1 .5 0\nv 0 2 0\nvt 0 0\nvt 1 1\nf 1/1 2/2 3/1 4/2 5/1 -1/-1\n"],
    ),
}
PATCHES = st.binary(max_size=4) | st.lists(
    st.sampled_from([*',;:"\n\t -.[]{}<>=/#&*0159x', "e99", "1e400", "nan", "inf", "99999999999"]), max_size=3
).map(lambda parts: "".join(parts).encode())


def test_the_samples_are_sound_before_the_damage(path):
    for read, texts in READERS.values():
        for text in texts:
            path.write_text(text)
            read(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", READERS)
@SEEDED
@given(st.randoms(use_true_random=True), st.lists(PATCHES, min_size=1, max_size=2))
def test_damage_gives_a_sound_result_or_a_message(path, kind, random, patches):
    read, texts = READERS[kind]
    data = random.choice(texts).encode()
    for patch in patches:
        start = random.randrange(len(data) + 1)
        data = data[:start] + patch + data[start + random.choice([0, 1, 2, 8, 40]) :]
    path.write_bytes(data)
    with contextlib.suppress(jaxsar.InputError):
        read(path)
