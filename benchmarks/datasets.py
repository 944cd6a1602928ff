"""The five public density benchmarks (Lowd and Davis 2010; Van Haaren and Davis 2012)."""

from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.needs import BINARY_SETS, binary_set_file, data_folder
from fedspn.base.errors import InputError
from fedspn.base.schemas.binary_default import schema_for
from fedspn.base.tables.read.reader import TableReader
from services.local.partition import Partition, assign_sites
from spn.encoding import Codes

NAMES = BINARY_SETS
PARTITIONS: dict[str, tuple[Partition, float]] = {
    "iid": ("iid", 1),
    "dirichlet-10": ("dirichlet", 10),
    "dirichlet-0.5": ("dirichlet", 0.5),
    "clustered": ("clustered", 1),
}


def locate(name: str, part: str) -> Path:
    if path := binary_set_file(name, part):
        return path
    stem, folder = f"{name}.{part}", data_folder()
    raise InputError(
        f"{stem} is not in {folder}; clone github.com/arranger1044/DEBD and set FEDSPN_DATA to it"
    )


@cache
def load(name: str, part: str) -> Codes:
    path = locate(name, part)
    return TableReader.of_file(path, schema_for([path], None)).read()


def deal(name: str, sites: int, partition: str, seed: int) -> list[Codes]:
    """The training rows, as `fedspn data split` deals them."""
    rows = load(name, "train")
    assigned = assign_sites(rows, (2,) * rows.shape[1], sites, *PARTITIONS[partition], seed)
    return [rows[assigned == site] for site in range(sites)]


def write_table(path: Path, rows: Codes) -> Path:
    header = ",".join(f"x{column + 1}" for column in range(rows.shape[1]))
    np.savetxt(path, rows, fmt="%d", delimiter=",", header=header, comments="")
    return path
