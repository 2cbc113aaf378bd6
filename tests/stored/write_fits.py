"""Writes half-finished checkpoints of `fit`, and its results: `python write_fits.py FOLDER`.

Like `write.py` it uses the installed release. The data are float64, and x64 is off.
"""

import pathlib
import pickle
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
from write_checkpoints import halve

import jax_mpprp as mp
from jax_mpprp._batch import checkpoint

TIME = np.arange(8)
SIGNAL = np.outer(np.arange(20, 32), np.exp(-TIME / 3)) + 0.5 * np.cos(3 * TIME)
START = {"height": 10.0, "rate": 1.0}


def decay(p, time):
    return p["height"] * jnp.exp(-p["rate"] * time)


def squares(path):
    return mp.fit(decay, START, TIME, mp.each(SIGNAL), checkpoint=path)


def counts(path):
    return mp.fit(decay, START, TIME, mp.each(SIGNAL.round()), loss="poisson", checkpoint=path)


def robust(path):
    signal = SIGNAL + 9 * (TIME == 4)
    return mp.fit(decay, START, TIME, mp.each(signal), loss="huber", checkpoint=path)


def groups(path):
    days = pd.date_range("2020-01-01", periods=12, tz="Europe/Oslo")
    table = pd.DataFrame({"day": days.repeat(8), "t": np.tile(TIME, 12), "y": SIGNAL.ravel()})
    table.loc[9, ["t", "y"]] = np.nan
    by_day = table.drop([7, 22, 23]).groupby("day")
    return mp.fit(decay, START, mp.each(by_day["t"]), mp.each(by_day["y"]), checkpoint=path)


FITS = squares, counts, robust, groups


def main(folder):
    checkpoint.RECORD_BYTES = 1  # A record for each run.
    for batch in FITS:
        path = folder / f"fit_{batch.__name__}.checkpoint"
        result = batch(path)
        mp.save(path.with_suffix(".npz"), result)
        path.with_suffix(".pickle").write_bytes(pickle.dumps(result))
        halve(path)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]).resolve())
