"""Fits damaged copies of some files, and prints each outcome. It runs as a child, since Arrow can abort a process.

python -m tests.sources.parquet.fuzz CASES SEED FILE...
"""

import random
import sys
import warnings
from pathlib import Path

import numpy as np

import ooreg

FORMULA = "y ~ x + k + g"


def damaged(raw, generator):
    """One flipped bit, one changed byte, or a few bytes overwritten from elsewhere in the footer."""
    start = len(raw) - 8 - int.from_bytes(raw[-8:-4], "little")
    at, other = (generator.randrange(start, len(raw)) for _ in range(2))
    flipped = bytes([raw[at] ^ 1 << generator.randrange(8)])
    new = generator.choice([flipped, flipped, generator.randbytes(1), raw[other : other + 3]])
    return raw[:at] + new + raw[at + len(new) :]


def outcome(path, expected):
    try:
        coef = ooreg.lm(FORMULA, path, threads=1).coef
    except ooreg.OoregError as error:
        return "named" if path.name in str(error) else f"not named: {error!r}"
    except Exception as error:
        return f"raw: {error!r}"
    return "right" if coef.index.equals(expected.index) and np.allclose(coef, expected, 1e-9, 0) else "wrong"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for source in map(Path, sys.argv[3:]):
        expected, copy = ooreg.lm(FORMULA, source).coef, source.with_stem("copy")
        for case in range(int(sys.argv[1])):
            copy.write_bytes(damaged(source.read_bytes(), random.Random(f"{sys.argv[2]} {case}")))
            print(source.stem, case, outcome(copy, expected), flush=True)
