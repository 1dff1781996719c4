"""Where the examples find their data and put their pictures."""

import sys
from pathlib import Path

import numpy as np

OUTPUT = Path(__file__).resolve().parents[1] / "output"


def data(name):
    """A file in the folder given on the command line. docs/data.md says where to get each."""
    if len(sys.argv) != 2:
        raise SystemExit(f"Usage: python {sys.argv[0]} FOLDER, a folder that holds {name}")
    return Path(sys.argv[1]) / name


def save(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=80)
    print(f"Drew output/{name}")


def band(axes, x, mean, std, **style):
    (line,) = axes.plot(x, mean, linewidth=1, **style)
    axes.fill_between(
        x, mean - 1.96 * std, mean + 1.96 * std, color=line.get_color(), alpha=0.25, linewidth=0
    )


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2)))
