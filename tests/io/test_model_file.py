import json
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from helpers import thesis_cloth, towel

import jaxsar
from jaxsar import ClothTracker, InputError, load_model, save_model
from jaxsar.io import model_migrations


class Cubic(jaxsar.SpringLaw):
    hardening: jax.Array

    def tension(self, springs, length, rate):
        return self.hardening * (length - springs.rest_length) ** 3


@pytest.fixture
def saved(tmp_path):
    save_model(tmp_path / "towel.jaxsar", ClothTracker(towel()))
    return tmp_path / "towel.jaxsar"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    description = json.loads(entries["model.json"])
    change(description)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (entries | {"model.json": json.dumps(description)}).items():
            archive.writestr(name, data)


def test_trackers_come_back_whole(tmp_path):
    air = jaxsar.AirDrag(flows=[jaxsar.Fan([0, 0, -1], [0, 0, 1]), jaxsar.Wind([1, 0, 0])])
    mesh = jaxsar.Cloth.from_triangles(jnp.eye(3), [[0, 1, 2]], pinned=[1], forces=[air])
    for tracker in (
        ClothTracker(towel(), jaxsar.UnscentedKalman(alpha=0.3), 0.3, marker_names=[f"é{i}" for i in range(12)]),
        ClothTracker.plain(thesis_cloth(), jaxsar.CubatureKalman()),
        ClothTracker(mesh, integrator=jaxsar.NewtonBackwardEuler(solver=jaxsar.ConjugateGradient(1e-4))),
    ):
        save_model(tmp_path / "model", tracker)
        assert eqx.tree_equal(load_model(tmp_path / "model"), tracker)


def test_a_users_law_is_loaded_only_when_its_class_is_given(tmp_path):
    tracker = ClothTracker(towel(law=Cubic(jnp.array(3.0))))
    save_model(tmp_path / "model", tracker)
    with pytest.raises(InputError, match=r"custom=\[Cubic\]"):
        load_model(tmp_path / "model")
    assert eqx.tree_equal(load_model(tmp_path / "model", custom=[Cubic]), tracker)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:900] + b"?" + b[901:], lambda b: b"time,a_x"]
)
def test_damage_is_noticed(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(InputError, match=r"towel\.jaxsar is damaged"):
        load_model(saved)


def test_parts_that_do_not_belong_together_are_noticed(saved):
    rewrite(saved, lambda model: model["model"]["fields"]["cloth"]["fields"].update(node_mass={"array": 0}))
    with pytest.raises(InputError, match=r"damaged.*node_mass must have shape"):
        load_model(saved)


def test_a_later_version_asks_for_an_upgrade(saved):
    rewrite(saved, lambda description: description.update(version=99))
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        load_model(saved)


def test_a_migration_renames_a_class_and_its_field_at_any_depth(saved, monkeypatch):
    def as_it_was(description):
        gravity = description["model"]["fields"]["cloth"]["fields"]["forces"][0]
        gravity.update(type="Weight", fields={"g": gravity["fields"]["acceleration"]})

    def rename(kind, fields):
        return ("Gravity", {"acceleration": fields["g"]}) if kind == "Weight" else (kind, fields)

    tracker = load_model(saved)
    rewrite(saved, as_it_was)
    monkeypatch.setattr(model_migrations, "MIGRATIONS", (*model_migrations.MIGRATIONS, rename))
    assert eqx.tree_equal(load_model(saved), tracker)
