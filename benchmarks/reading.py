"""How fast model files load."""

import tempfile
from pathlib import Path

import common
import pandas as pd

import mdpkit as mk


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, mdp in {"garnet": mk.gallery.garnet(62_500), "grid": mk.gallery.grid(646)}.items():
            table = Path(folder, f"{name}.csv")
            mk.write(mdp, table)
            ours, theirs = common.medians(lambda t=table: mk.read(t), lambda t=table: pd.read_csv(t))
            rows.append([table.name, f"{mdp.n_transitions:,}", ours, ours / theirs])
        for name, mdp in {"garnet": mk.gallery.garnet(12_500), "grid": mk.gallery.grid(289)}.items():
            mk.write(mdp, drn := Path(folder, f"{name}.drn"))
            rows.append([drn.name, f"{mdp.n_transitions:,}", *common.medians(lambda d=drn: mk.read(d)), "-"])
    common.report("reading", ["file", "transitions", "seconds", "relative to pandas.read_csv"], rows)


if __name__ == "__main__":
    main()
