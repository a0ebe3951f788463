"""Run the steps of the manual's walk-throughs that need no hardware. As a script, it makes their pictures anew."""

import contextlib
import itertools
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

# As the command does, before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from helpers import command
from PIL import Image, ImageGrab, ImageStat

import jaxsar
from jaxsar.experiments import demo_costume

ROOT = Path(__file__).parents[1]


def walk(page, seconds=None):
    """In the current folder. `seconds` shortens the takes that it simulates."""
    text = page.read_text("utf-8")
    for port in (":1510", ":9000"):
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            text = text.replace(port, f":{probe.getsockname()[1]}")
    shutil.copytree(ROOT / "configs", "configs")
    for config in Path("configs").glob("towel-*.toml") if seconds else ():
        config.write_text(re.sub(r"(?m)^duration = .*", f"duration = {seconds}", config.read_text("utf-8")), "utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    with contextlib.ExitStack() as running:
        if seconds:
            running.enter_context(mock.patch.multiple(demo_costume, SECONDS=1.5, NODES=(6, 28)))
        for line in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines():
            _, *words = shlex.split(line)
            if words[-1] == "&":
                running.callback(
                    running.enter_context(subprocess.Popen([sys.executable, "-m", "jaxsar", *words[:-1]])).kill
                )
            else:
                with screenshot("window.png") if "--window" in words else contextlib.nullcontext():
                    assert command(*words) == 0, line


@contextlib.contextmanager
def screenshot(path):
    """Save the brightest sight of the screen."""
    done = threading.Event()

    def sights():
        while not done.wait(0.5):
            yield ImageGrab.grab()

    with ThreadPoolExecutor() as pool:
        brightest = pool.submit(max, sights(), key=lambda sight: sum(ImageStat.Stat(sight).sum))
        try:
            yield
        finally:
            done.set()
    brightest.result().save(path)


def pictures(page):
    """Each that the page shows, from the file of that name that its steps wrote."""
    for name in re.findall(r"\(pictures/(\w+)\.png\)", page.read_text("utf-8")):
        (path,) = (path for suffix in ("png", "gif", "mp4") for path in Path().rglob(f"{name}.{suffix}"))
        if path.suffix == ".mp4":
            yield name, Image.fromarray(next(itertools.islice(jaxsar.read_video(path), 150, None)).picture)
        else:
            with Image.open(path) as image:
                image.seek(getattr(image, "n_frames", 1) // 2)
                yield name, image.convert("RGB")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(ROOT.glob("docs/first-*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            walk(page)
            for name, picture in pictures(page):
                picture.quantize(256).save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)
