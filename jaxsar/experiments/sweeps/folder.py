"""A sweep's folder: its resolved config, the blocks that are done, and the tables."""

import hashlib
import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import tomli_w

from jaxsar.core.errors import InputError
from jaxsar.experiments.configs.sweep import SweepConfig
from jaxsar.experiments.sweeps.trial import Scores
from jaxsar.io import kinds, outputs
from jaxsar.io.bodies import body_files
from jaxsar.io.claims import Claim
from jaxsar.io.columns import write_rows
from jaxsar.io.config import load_config
from jaxsar.render.plots.experiments import plot_sweep

# Version 2 has the same fields. Its runs were scored with no straight-line fallback.
VERSION = 2
_MODEL = "model.jaxsar"


def continued(config: SweepConfig, path: Path) -> SweepConfig:
    """A folder goes on with the integrator and the substeps that it began with, if the config names none."""
    try:
        earlier = load_config(path / "resolved.toml", SweepConfig).run
    except InputError:
        return config
    kept = {key: getattr(earlier, key) for key in {"integrator", "substeps"} - config.run.model_fields_set}
    return config.model_copy(update={"run": config.run.model_copy(update=kept)})


class SweepFolder:
    """One that is not `active` touches no file."""

    def __init__(self, path: Path, config: SweepConfig, folder: Path, runs: int, active: bool) -> None:
        self._path, self._runs, self._active = path, runs, active
        self._claim: Claim | None = None
        self._model = (folder / config.model.file).read_bytes() if config.model.file else b""
        self._config = (
            config.model_copy(update={"model": config.model.model_copy(update={"file": _MODEL})})
            if self._model
            else config
        )
        named = [config.shape.mesh, *(each.take for each in (*config.pin, *config.obstacle))]
        named += [str(file) for each in config.obstacle if each.file for file in body_files(each.file)]
        self._inputs = {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in named if name}
        whole = "".join([self._config.model_dump_json(), *self._inputs.values()]).encode() + self._model
        self.digest = np.frombuffer(hashlib.sha256(whole).digest(), np.uint8)

    def blank(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((self._runs, len(Scores._fields))), np.zeros(self._runs, np.int32)

    def open(self) -> tuple[np.ndarray, np.ndarray]:
        """Claim the folder until `close`. Gives the scores so far, and which runs have them."""
        scores, done = self.blank()
        if self._active:
            self._claim = Claim(self._path / "blocks")
            self._check()
            for block in (blocks := self._blocks()):
                scores[block["runs"]], done[block["runs"]] = block["scores"], 1
            if not done.all() and (earlier := sum(len(block["runs"]) for block in blocks if block["version"] == 1)):
                warnings.warn(
                    f"{self._path} holds {earlier} runs of jaxsar 0.1, whose forecasts fell back on straight lines. "
                    "They are kept, but their rms_mm and worst_mm may not compare with those of the new runs; "
                    "for one tracker throughout, use a new folder.",
                    stacklevel=2,
                )
        return scores, done

    def close(self) -> None:
        if self._claim:
            self._claim.close()

    def save(self, runs: np.ndarray, scores: np.ndarray, seconds: float) -> None:
        if self._active:
            self._describe()
            inputs = np.array([*self._inputs.values()], str)
            np.savez(data := io.BytesIO(), version=VERSION, runs=runs, scores=scores, seconds=seconds, inputs=inputs)
            outputs.write_bytes(self._path / "blocks" / f"{runs[0]:07d}.npz", kinds.BLOCK, data.getvalue())

    def finish(self, table: dict[str, np.ndarray]) -> None:
        if self._active:
            write_rows(self._path / "results.csv", list(table), zip(*table.values(), strict=True), digits=6)
            plot_sweep(self._path / "errors.png", table, [name for name, values in self._config.vary if values])
            timings = [(block["runs"][0], len(block["runs"]), float(block["seconds"])) for block in self._blocks()]
            write_rows(self._path / "timings.csv", ["first_run", "runs", "seconds"], timings, digits=4)

    def _check(self) -> None:
        resolved, model = self._path / "resolved.toml", self._path / _MODEL
        if resolved.exists():
            try:
                earlier = load_config(resolved, SweepConfig)
            except InputError:
                earlier = None
            same_model = not self._model or (model.is_file() and model.read_bytes() == self._model)
            if not earlier or earlier.model_dump() != self._config.model_dump() or not same_model:
                raise InputError(
                    f"{self._path} holds a sweep of another config; choose a new folder, or run {resolved} to carry on"
                )
            return
        for name in ("results.csv", "timings.csv", "errors.png", "blocks"):
            if (self._path / name).exists():
                raise InputError(f"{self._path / name} exists, and is not from this sweep; choose a new folder")
        if self._model and model.exists() and model.read_bytes() != self._model:
            raise InputError(f"{model} exists, and is not this sweep's model; choose a new folder")

    def _describe(self) -> None:
        """Only with the first results, so that a config that was refused can be mended and run again."""
        if not (resolved := self._path / "resolved.toml").exists():
            if self._model and not (self._path / _MODEL).exists():
                outputs.write_bytes(self._path / _MODEL, kinds.MODEL, self._model)
            values = self._config.model_dump(exclude_none=True) | {"shape": self._config.shape.resolved()}
            outputs.write_text(resolved, kinds.SETTINGS, tomli_w.dumps(values))

    def _blocks(self) -> list[dict[str, np.ndarray]]:
        blocks = []
        for path in sorted(self._path.glob("blocks/[0-9]*.npz")):
            try:
                with np.load(path, allow_pickle=False) as stored:
                    block = {name: stored[name] for name in ("version", "runs", "scores", "seconds")}
                    # Blocks of earlier releases do not say what their meshes and takes held.
                    digests = stored.get("inputs", [])
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
                raise InputError(f"{path} is damaged; delete it, and its runs will be done again") from None
            if block["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {block['version']}, but this jaxsar reads up to {VERSION}; upgrade it"
                )
            for (name, digest), earlier in zip(self._inputs.items(), digests, strict=False):
                if digest != earlier:
                    raise InputError(
                        f"{name} has changed since {self._path} was begun; restore it, or use a new folder"
                    )
            blocks.append(block)
        return blocks
