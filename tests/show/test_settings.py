import contextlib
import re

import pytest
from helpers import eventually

import jaxsar
from jaxsar.show.settings import Settings

SHOW = """# Friday's show
Delay = 0.08  # Measured with flashes.

[source.motive]
stream = "natnet://127.0.0.1"

[cloth.Cape]
picture = "Logo.PNG"

[projector.front]
calibration = "front.toml"
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "show.toml").write_text(SHOW)
    return tmp_path / "show.toml"


def opened(path):
    return contextlib.closing(Settings(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tuning_is_saved_among_the_comments_and_an_edit_by_hand(path, encoding):
    with opened(path) as settings:
        path.write_text(SHOW.replace("Friday", "Sunday"), encoding, newline="\r\n")
        settings.set(("delay",), 0.09)
        settings.set(("cloth", "Cape", "margins"), 0.02)
        settings.set(("projector", "front", "turn"), [1, 0, 0])
        settings.set(("blackout",), 1)
    with opened(path) as again:
        assert again.values() == settings.values()
    assert (again.now.cloth["Cape"].margins, again.now.cloth["Cape"].picture) == ((0.02,) * 4, "Logo.PNG")
    assert path.read_text().startswith("# Sunday's show\nDelay = 0.09  # Measured with flashes.\n")


@pytest.mark.parametrize(
    ("key", "value"),
    [("delay", 75), ("delay", float("nan")), ("page", "0.0.0.0"), ("cloth/Cape/model", "x"), ("cloth/Cape/crop", 0.5)],
)
def test_a_bad_control_changes_nothing(path, key, value):
    with opened(path) as settings, pytest.raises(jaxsar.InputError, match=key.split("/")[-1]):
        settings.set(tuple(key.split("/")), value)
    assert path.read_text() == SHOW


def test_tuning_waits_while_the_file_is_half_edited(path):
    with opened(path) as settings:
        path.write_text(SHOW + "[cloth")
        settings.set(("brightness",), 0.5)
        eventually(lambda: settings.failure)
        assert path.read_text() == SHOW + "[cloth"
        path.write_text(SHOW)
    assert (settings.failure, "brightness = 0.5" in path.read_text()) == (None, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("picture", "pictur", "did you mean 'picture'"),
        ("[cloth.Cape]", "[cloth]", "[cloth.main]"),
        ("[cloth.Cape]", "[cloth.hat]\n[cloth.Cape]", "shares its source"),
        ("stream =", 'take = "a.csv"\nstream =', "one of stream, cameras and take"),
        ("calibration =", 'cloths = ["hat"]\ncalibration =', "there is no cloth 'hat'"),
    ],
)
def test_a_mistake_in_the_file_is_named(path, old, new, message):
    path.write_text(SHOW.replace(old, new))
    with pytest.raises(jaxsar.InputError, match=re.escape(message)):
        Settings(path)


def test_a_take_is_read_in_the_unit_and_at_the_rate_of_its_source(path):
    path.with_name("a.csv").write_text("frame,a_x,a_y,a_z\n0,1,2,3\n1,4,5,6\n")
    path.write_text(SHOW.replace('stream = "natnet://127.0.0.1"', 'take = "a.csv"\nunit = "CM"\nframe_rate = 50'))
    with opened(path) as settings:
        take = jaxsar.read_take(settings.file("a.csv"), **settings.take_options("a.csv"))
    assert [take.times[1], *take.positions[1, 0]] == pytest.approx([0.02, 0.04, 0.05, 0.06])
