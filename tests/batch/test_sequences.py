"""Random sequences of runs, kills, edits, moves and deletions lose nothing, and end as a fresh batch."""

import random
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from xsifter import InputError

SETTINGS = [{}, {"sigma": 6}]


class User:
    """Someone who does all of that to one batch. `observations` are those that it should hold."""

    def __init__(self, seed, home, small, run, monkeypatch):
        self.random, self.home, self.small, self.batch, self.patch = (
            random.Random(seed),
            home,
            small,
            run,
            monkeypatch,
        )
        self.data, self.out, self.numbers = home / "data", home / "out", count(1)
        self.observations, self.deleted, self.notes, self.settings = {}, {}, [], {}
        self.is_finished = False
        self.add()
        self.add()

    def add(self):
        seed = next(self.numbers)
        self.observations[f"{seed}_evt2.fits"] = self.small(
            self.data / f"{seed}_evt2.fits", seed
        ).read_bytes()
        self.is_finished = False

    def edit(self):
        name = self.random.choice(list(self.observations))
        self.observations[name] = self.small(
            self.data / name, next(self.numbers), OBS_ID=name[:-10]
        ).read_bytes()
        self.is_finished = False

    def move(self):
        self.data = self.data.rename(self.home / f"moved{next(self.numbers)}")

    def delete(self):
        """Free the space of an input, once its result is safe."""
        if len(self.observations) > 1:
            self.is_finished or self.run()
            name = self.random.choice(list(self.observations))
            self.deleted[name] = self.observations.pop(name)
            (self.data / name).unlink()

    def damage(self):
        self.is_finished or self.run()
        status = Table.read(self.out / "status.parquet")
        at_hand = [row["OBSERVATION"] for row in status if Path(row["INPUT"]).name in self.observations]
        folder = self.out / "observations" / self.random.choice(at_hand)
        (folder / self.random.choice(["rows.npz", "sources.fits", "xsifter.json"])).write_bytes(b"")
        self.is_finished = False

    def write_notes(self):
        """Into a new file, or into one of X-Sifter's own."""
        self.is_finished or self.run()
        status = Table.read(self.out / "status.parquet")
        at_hand = [row["OBSERVATION"] for row in status if Path(row["INPUT"]).name in self.observations]
        result, text = self.out / "observations" / self.random.choice(at_hand), f"note {next(self.numbers)}."
        with self.random.choice(
            [self.out / "notes.txt", self.out / "index.html", result / "sources.reg", result / "mine.reg"]
        ).open("a") as file:
            file.write(text)
        self.notes.append(text.encode())
        self.is_finished = False

    def forget_the_settings(self):
        self.is_finished or self.run()
        with pytest.raises(InputError, match="other settings"):
            self.batch(self.data, **SETTINGS[not self.settings])

    def change_the_settings(self):
        if not self.deleted:  # Their results could not follow.
            self.settings = SETTINGS[not self.settings]
            self.kill(overwrite=True, first=1)

    def run(self):
        formats = self.random.choice([[], ["csv"]])
        assert set(self.batch(self.data, formats=formats, **self.settings)["STATUS"]) == {"done"}
        self.is_finished = True

    def kill(self, overwrite=False, first=0):
        """Leave the folder as it was just before one of the run's renames, with nothing cleaned up."""
        steps, fatal, frozen = count(), self.random.randrange(first, 25), self.home / "frozen"

        def watched(move):
            def step(path, target):
                if next(steps) == fatal:
                    shutil.copytree(self.out, frozen)
                return move(path, target)

            return step

        with self.patch.context() as patch:
            patch.setattr(Path, "rename", watched(Path.rename))
            patch.setattr(Path, "replace", watched(Path.replace))
            self.batch(self.data, overwrite=overwrite, **self.settings)
        if frozen.exists():  # Otherwise the run had fewer steps.
            shutil.rmtree(self.out)
            frozen.rename(self.out)
        self.is_finished = False

    def check_that_nothing_is_lost(self):
        assert {path.name: path.read_bytes() for path in self.data.iterdir()} == self.observations
        kept = b"".join(path.read_bytes() for path in self.out.rglob("*") if path.is_file())
        assert all(note in kept for note in self.notes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_ends_as_a_fresh_batch(seed, small, run, tmp_path, monkeypatch):
    user = User(seed, tmp_path, small, run, monkeypatch)
    actions = [
        user.add,
        user.edit,
        user.move,
        user.delete,
        user.damage,
        user.write_notes,
        user.run,
        user.kill,
    ]
    actions += [user.kill, user.forget_the_settings, user.change_the_settings]
    for action in [*user.random.sample(actions, len(actions)), user.run]:
        action()
        user.check_that_nothing_is_lost()
    assert all(run(user.data, **user.settings)["REUSED"])
    assert not list(user.out.rglob("*.xsifter-partial-*"))

    for name, content in user.deleted.items():
        (user.data / name).write_bytes(content)
    run(user.data, folder="fresh", **user.settings)
    for stem, order in (("sources", "COMPONENT"), ("transients", "TRANSIENT"), ("status", "EVENTS")):
        ours, fresh = (Table.read(tmp_path / folder / f"{stem}.parquet") for folder in ("out", "fresh"))
        for table in (ours, fresh):
            table.sort(["OBS_ID", order])
        assert ours.colnames == fresh.colnames
        # Where a result lies, and when it was made, are all that may differ.
        for name in set(ours.colnames) - {"OBSERVATION", "INPUT", "RUN_TIME", "REUSED"}:
            np.testing.assert_array_equal(ours[name], fresh[name], err_msg=f"{stem} {name}")
