import ast
import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import typer.main
from mocap import waving
from walkthroughs import pictures, walk
from wardrobe import marked, noisy, twirl, write_obj

import jaxsar
from jaxsar.cli.main import app
from jaxsar.experiments.configs.pose import PoseConfig
from jaxsar.experiments.configs.sweep import SweepConfig
from jaxsar.io.config import load_config
from jaxsar.show.show_file import ShowFile

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_python_examples_run():
    page = ROOT / "docs" / "python.md"
    examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {"__name__": __name__}
    exec("\n".join(examples), names)
    assert names["smoothed"].mean.shape == (3, 2)


def test_the_simulation_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "simulation.md").read_text("utf-8"), re.DOTALL)
    exec("\n".join(blocks), {"__name__": "manual"})
    assert (tmp_path / "drape.glb").read_bytes().startswith(b"glTF")


@pytest.mark.optimised
def test_the_contact_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "contact.md").read_text("utf-8"), re.DOTALL)
    exec("\n".join(blocks), {"__name__": "manual"})
    assert (tmp_path / "skirt.html").stat().st_size > 500_000


@pytest.mark.optimised
@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/first-*.md")), ids=lambda page: page.stem)
def test_a_walk_through_runs_and_makes_its_pictures(page, tmp_path, monkeypatch, capsys, request):
    """A fit takes no gradient steps here, because compiling them takes a minute. Other tests train."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxsar, "fit", functools.partial(jaxsar.fit, steps=0))
    for fixture in ("desktop", "opengl") if "--window" in page.read_text("utf-8") else ():
        request.getfixturevalue(fixture)
    walk(page, seconds=3)
    assert "Warning" not in capsys.readouterr().err
    for name, picture in pictures(page):
        assert np.std(picture) > 10, name


def test_the_garment_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times, nodes = twirl(0.2)
    jaxsar.write_take("markers.csv", noisy(times, marked(nodes)))
    write_obj(tmp_path / "skirt.obj")
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "garments.md").read_text("utf-8"), re.DOTALL)[1], names)
    assert names["vertices"].shape == (450, 3)


def test_only_the_reproductions_speak_of_the_texts():
    others = [page for page in PAGES if page.name != "reproductions.md"]
    assert [page.name for page in others if re.search(r"\bthes[ie]s\b(?!-)", page.read_text("utf-8"))] == []


def test_every_public_name_has_a_docstring_of_its_own():
    sources = {name: inspect.getsource(getattr(jaxsar, name)) for name in jaxsar.__all__}
    assert [name for name, source in sources.items() if not ast.get_docstring(ast.parse(source).body[0])] == []


def test_the_readme_example_runs(tmp_path, monkeypatch):
    """Its fit is cut to the starting values. Other tests train."""
    monkeypatch.chdir(tmp_path)
    jaxsar.write_take("rehearsal.csv", waving(5, 4, seconds=1.5))
    monkeypatch.setattr(jaxsar, "fit", functools.partial(jaxsar.fit, steps=0, held_back=0))
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1], names)
    assert names["forecast"].positions.shape == (150, 20, 3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_have_their_flags(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r"\]\(([^#):]*)#?([^)]*)\)", text):
        assert (target := page.parent / name if name else page).exists()
        if anchor:
            assert anchor in [
                title.lower().replace(",", "").replace(" ", "-")
                for title in re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            ]
    for line in re.findall(r"(?m)^ +(?:jaxsar|scripts/run) (.*(?:\n {8,}[-\[].*)*)", text):
        command, words = typer.main.get_command(app), line.split()
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        flags = {flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts}
        assert set(re.findall(r"--[a-z-]+", line)) <= flags


def test_the_python_page_names_the_whole_public_api():
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in jaxsar.__all__ if not re.search(rf"\b{name}\b", page)] == []


def test_the_toml_examples_are_valid(tmp_path):
    shows = dict.fromkeys(("show.md", "first-costume-show.md"), ShowFile)
    for page, schema in ({"objects.md": PoseConfig, "sweeps.md": SweepConfig} | shows).items():
        (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
        (tmp_path / "example.toml").write_text(example)
        assert load_config(tmp_path / "example.toml", schema).model_fields_set
