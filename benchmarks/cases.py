"""Real multi-centre tables as cases: each site's rows, and the rows to score on.

The stroke cases are from the International Stroke Trial (Sandercock, Niewada and Czlonkowska, 2011)
and the heart case from UCI Heart Disease. docs/quality.md says where to get them.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks import datasets
from benchmarks.needs import HEART_CENTRES, data_folder
from fedspn.base.decoding import decoded_columns
from fedspn.base.errors import InputError
from fedspn.base.schemas.load import load_schema
from fedspn.base.tables.read.reader import TableReader
from spn.encoding import MISSING, Codes
from spn.schema import Schema


@dataclass(frozen=True, repr=False)
class Case:
    schema: Schema
    sites: list[Codes]
    scored: Codes
    """If there is an outcome, it is the last column, and is known in all of these."""

    @property
    def outcome(self) -> str:
        return self.schema.names[-1]

    @property
    def pooled(self) -> Codes:
        return np.concatenate(self.sites)

    def dealt(self, sites: int) -> "Case":
        """The same rows, dealt in turn."""
        return Case(self.schema, [self.pooled[i::sites] for i in range(sites)], self.scored)

    def write(self, folder: Path) -> tuple[list[Path], Path]:
        """The sites' files, and their schema."""
        files = [folder / f"site-{number:03}.csv" for number in range(len(self.sites))]
        spellings = {
            field.name: {
                False: (field.false_values or ("0",))[0],
                True: (field.true_values or ("1",))[0],
            }
            for field in self.schema.fields
            if field.type == "boolean"
        }
        for file, rows in zip(files, self.sites, strict=True):
            table = pd.DataFrame(decoded_columns(rows, self.schema), dtype=object)
            for name, spelling in spellings.items():
                table[name] = table[name].map(spelling)
            table.to_csv(file, index=False)
        (folder / "schema.json").write_text(self.schema.to_json())
        return files, folder / "schema.json"


def _located(relative: str) -> Path:
    if not (path := data_folder() / relative).exists():
        raise InputError(f"{path} is missing; docs/quality.md says how to make it")
    return path


def _known(rows: Codes) -> Codes:
    return rows.compress(rows[:, -1] != MISSING, axis=0)


@cache
def _stroke() -> tuple[Schema, Codes, NDArray[np.intp]]:
    """With each row's hospital, numbered from the largest down."""
    schema, file = load_schema(_located("stroke/schema.yaml")), _located("stroke/stroke.csv.gz")
    hospitals = pd.read_csv(file, usecols=["hospital"])["hospital"]
    ranks = hospitals.value_counts().index.get_indexer(pd.Index(hospitals))
    return schema, TableReader.of_file(file, schema).read(), ranks


def _stroke_case(which: str) -> Case:
    schema, rows, ranks = _stroke()
    if which.isdigit():
        return Case(
            schema, [rows[ranks == r] for r in range(int(which))], _known(rows[ranks >= 30])
        )
    trained = np.arange(len(rows)) % 4 > 0
    if which == "all":
        return Case(schema, [rows[trained]], _known(rows[~trained])).dealt(12)
    trained[np.unique(ranks, return_index=True)[1]] = True  # so that every hospital has a row
    tables = [rows[trained & (ranks == rank)] for rank in range(ranks.max() + 1)]
    return Case(schema, tables, _known(rows[~trained]))


@cache
def case(name: str) -> Case:
    """heart, stroke-N, stroke-all, stroke-hospitals, or a binary set with /PARTITION or without."""
    if name == "heart":
        schema = load_schema(_located("heart/schema.yaml"))
        *sites, scored = (
            TableReader.of_file(_located(f"heart/{stem}.csv"), schema).read()
            for stem in (*HEART_CENTRES, "holdout")
        )
        return Case(schema, sites, scored)
    if name.startswith("stroke-"):
        return _stroke_case(name.removeprefix("stroke-"))
    name, _, partition = name.partition("/")
    valid = datasets.load(name, "valid")
    schema = Schema.binary([f"x{column + 1}" for column in range(valid.shape[1])])
    return Case(schema, datasets.deal(name, 12, partition or "iid", 0), valid)
