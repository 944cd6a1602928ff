"""Makes the stroke cases' folder from the trial's file: `python -m benchmarks.stroke FILE`."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.needs import data_folder
from fedspn.base.files import write, yaml_text

_FLAGS = {
    "RSLEEP": "on_waking",
    "RATRIAL": "atrial_fibrillation",
    "RCT": "ct_done",
    "RVISINF": "infarct_visible",
    "RHEP24": "prior_heparin",
    "RASP3": "prior_aspirin",
}
_DEFICITS = "face arm leg dysphasia hemianopia visuospatial brainstem other_deficit"
_YES_NO = {"type": "boolean", "trueValues": ["Y"], "falseValues": ["N"]}


def _binned(name: str, *edges: int) -> dict[str, Any]:
    return {"name": name, "type": "number", "bins": list(edges)}


def _coded(name: str, codes: str) -> dict[str, Any]:
    return {"name": name, "type": "string", "categories": codes.split()}


FIELDS = {
    "AGE": _binned("age", 55, 62, 68, 73, 78, 82, 87),
    "SEX": _coded("sex", "F M"),
    "RDELAY": _binned("delay_hours", 6, 12, 24),
    "RCONSC": _coded("conscious", "F D U"),
    **{source: {"name": name, **_YES_NO} for source, name in _FLAGS.items()},
    "RSBP": _binned("systolic_bp", 130, 150, 170, 190),
    **{f"RDEF{i}": _coded(name, "N Y C") for i, name in enumerate(_DEFICITS.split(), 1)},
    "STYPE": _coded("subtype", "TACS PACS LACS POCS OTH"),
    "RXASP": {"name": "aspirin", **_YES_NO},
    "FDEAD": {"name": "dead", **_YES_NO, "missingValues": ["", "U"]},
}


def prepare(original: Path, folder: Path) -> None:
    names = {"HOSPNUM": "hospital"} | {source: field["name"] for source, field in FIELDS.items()}
    table = pd.read_csv(original, dtype=str, keep_default_na=False, encoding="latin-1")
    folder.mkdir(parents=True)
    table[list(names)].rename(columns=names).to_csv(folder / "stroke.csv.gz", index=False)
    write(folder / "schema.yaml", yaml_text({"fields": list(FIELDS.values())}, compact=True))


if __name__ == "__main__":
    prepare(Path(sys.argv[1]), data_folder() / "stroke")
