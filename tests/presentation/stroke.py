"""A schema whose codes mislead, and synthetic files for it in many spellings."""

import csv
import io
import re
from html import unescape
from types import SimpleNamespace

import numpy as np

FIELDS = [
    {"name": "yrs", "title": "Age", "unit": "years", "type": "number", "bins": [60, 75]},
    {
        "name": "rconsc",
        "title": "Conscious state",
        "categories": [
            {"value": "F", "label": "fully alert"},
            {"value": "D", "label": "drowsy"},
            {"value": "U", "label": "unconscious"},
        ],
    },
    {"name": "raf", "title": "Atrial fibrillation", "type": "boolean"},
    {
        "name": "st",
        "title": "Vital status",
        "type": "integer",
        "categories": [{"value": 1, "label": "died"}, {"value": 2, "label": "survived"}],
        "constraints": {"required": True},
    },
]
HEADINGS = {
    "yrs": ["yrs", "Age", "Age (years)"],
    "rconsc": ["rconsc", "Conscious state"],
    "raf": ["RAF", "atrial fibrillation"],
    "st": ["st", "Vital status"],
}
SPELLINGS = {
    "yrs": {41: ["41"], 67: ["67"], 80: ["80"]},
    "rconsc": {"F": ["F", "fully alert"], "D": ["D", "drowsy"], "U": ["U", "unconscious"]},
    "raf": {False: ["false", "No"], True: ["1", "Yes"]},
    "st": {1: ["1", "died"], 2: ["2", "survived"]},
}


def random_file(folder, seed):
    """Its `path`, and each patient's id, known cells and line, as a program would give them."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    names = [name for name in rng.permutation(list(HEADINGS)).tolist() if rng.random() < 0.85]
    names = names if len(names) > 1 else list(HEADINGS)
    lines, patients, numbers = [["id", *(pick(HEADINGS[name]) for name in names)]], [], []
    for number in range(rng.integers(3, 12)):
        if rng.random() < 0.1:
            lines.append([])
        known = [] if number and rng.random() < 0.2 else [n for n in names if rng.random() < 0.8]
        patients.append({name: pick(SPELLINGS[name]) for name in known})
        cells = [pick(SPELLINGS[n][patients[-1][n]]) if n in known else "" for n in names]
        lines.append([f"p{number}", *cells])
        numbers.append(len(lines))
    path = folder / f"clinic-{seed}.csv"
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=pick(",;\t")).writerows(lines)
    ids = [f"p{number}" for number in range(len(patients))]
    return SimpleNamespace(path=path, patients=patients, ids=ids, numbers=numbers)


def words(page):
    """A page as a person reads it."""
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", page)).split())


def drop(console, path):
    """The page that checks a file, and where its form goes."""
    file = io.BytesIO(path.read_bytes()), path.name
    page = console.post("/models/stroke@1/file", {"file": file})
    return page, re.search(r'action="(/models/stroke@1/file/\w+)', page.text)[1]


def download(console, page):
    return console.get(re.search(r'href="(/answers/\w+/csv)"', page.text)[1]).text
