"""One random synthetic table, written in any format with any of the traits of real exports."""

import gzip
import random
from bisect import bisect_right
from dataclasses import dataclass, field

import openpyxl
import pandas as pd
import pyreadstat
import xlwt
from odf import opendocument
from odf.table import TableRow

from tests.tables.writing import LAID_OUT, TYPED, as_text, saved, with_members

TEXT, SHEETS, LABELLED = {"csv", "tsv", "gz"}, {"xlsx", "xls", "ods"}, {"sav", "zsav", "dta"}
FORMS = {*LAID_OUT, *TYPED}
TRAITS = {
    "events": FORMS,
    "row numbers": FORMS,
    "unknown choice": FORMS,
    "negative choice": FORMS,
    "float noise": FORMS,
    "bounds": FORMS,
    "sign column": FORMS,
    "wrong extension": FORMS,
    "other codes": LABELLED,
    "labelled gap": LABELLED,
    "code page": {"csv", "gz", "sav", "dta", "xpt"},
    "other data sets": {"xpt"},
    "NUL": TEXT,
    "inner marks": TEXT,
    "units": TEXT | SHEETS,
    "hidden rows": SHEETS,
    "wide bound": FORMS,
    "wrong units": TEXT | SHEETS,
    "stray delimiter": TEXT,
}
"""The formats that can have each."""
REFUSED = {
    "wide bound": "more than one bin",
    "wrong units": "the schema's unit",
    "stray delimiter": "quotation marks",
}
"""The traits that leave a table in doubt, with words of the refusal."""
_DELIMITERS = {"csv": ",", "tsv": "\t", "gz": "|"}
_GRADES = ("mild", "moderate", "severe")


@dataclass
class Patient:
    lab: float | None
    grade: int
    choices: tuple[int, int] | None


class RandomTable:
    """`document` is its schema, and `codes` are what its patients must read as."""

    def __init__(self, rng):
        self.edges = sorted(rng.sample([0.3, 0.7, 1.1, 2.9, 30, 60.1], 2))
        self.key, self.lab, self.box = (
            rng.choice(names)
            for names in (("record_id", "pid", "who"), ("egfr", "crp", "k"), ("hx", "drugs"))
        )
        self.patients = [
            Patient(
                rng.choice([None, *self.edges, round(rng.uniform(0.01, 80), 2)]),
                rng.randrange(3),
                rng.choice([None, (0, 0), (0, 1), (1, 0), (1, 1)]),
            )
            for _ in range(rng.choice([2, 9]))
        ]
        self.patients += [Patient(None, 0, None), Patient(self.edges[0] / 2, 1, (1, 0))]
        self.patients.append(Patient(self.edges[1], 2, (0, 1)))
        rng.shuffle(self.patients)

    def choice_names(self, traits):
        return f"{self.box}___1", f"{self.box}___{'_1' if 'negative choice' in traits else 2}"

    def document(self, traits):
        grades = [{"value": code, "label": label} for code, label in enumerate(_GRADES, 1)]
        fields = [
            {"name": self.lab, "type": "number", "bins": self.edges, "unit": "mg/L"},
            {"name": "grade", "type": "integer", "categories": grades},
            *({"name": name, "type": "boolean"} for name in self.choice_names(traits)),
        ]
        return {"fields": fields, "primaryKey": self.key, "redcap": {"repeats": "first"}}

    @property
    def codes(self):
        return [
            [
                -1 if each.lab is None else bisect_right(self.edges, each.lab),
                each.grade,
                *(each.choices or (-1, -1)),
            ]
            for each in self.patients
        ]


@dataclass
class Export:
    """A table as one site's program writes it. `warnings` are words that a reader must say."""

    table: RandomTable
    form: str
    traits: set[str]
    rng: random.Random
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self):
        self._gap = self.rng.choice([999, -9, 555]) if "labelled gap" in self.traits else None
        self._grade_codes = [3, 1, 2] if "other codes" in self.traits else [1, 2, 3]
        self._is_text = bool({"bounds", "wide bound"} & self.traits)
        if self._is_text and self._gap:
            self._gap = str(self._gap)

    def _lab(self, number):
        """The sign and the number."""
        low, high = self.table.edges
        if number is None:
            return None, self._gap
        sign = None
        if number < low and {"bounds", "sign column"} & self.traits:
            sign, number = "<", low
        elif number == high and "wide bound" in self.traits:
            return None, f"<={high}"
        elif "float noise" in self.traits:
            number = number + (other := self.rng.choice([0.9, 7.7, 100.1])) - other
        if sign and "sign column" not in self.traits:
            return None, self.rng.choice(["<", "< ", "less than "]) + str(number)
        return sign, repr(number) if self._is_text else number

    def _records(self):
        table, traits = self.table, self.traits
        for number, patient in enumerate(table.patients):
            sign, lab = self._lab(patient.lab)
            ticks = patient.choices or ((0, 0) if "unknown choice" in traits else (None, None))
            row = {table.key: f"P{number:03d}", "site": "North", "note": "QQQ", table.lab: lab}
            row["grade"] = self._grade_codes[patient.grade]
            row |= dict(zip(table.choice_names(traits), ticks, strict=True))
            if "unknown choice" in traits:
                row[f"{table.box}___unk"] = int(patient.choices is None)
            if "sign column" in traits:
                row[f"{table.lab}_operator"] = sign or "="
            if "events" in traits:
                row["redcap_event_name"] = "entry_arm_1"
                later = {table.key: row[table.key], "site": "North", table.lab: lab}
                later |= {name: row[name] for name in row if name.endswith("_operator")}
                yield row | {table.lab: None}
                yield dict.fromkeys(row) | later | {"redcap_event_name": "week_4_arm_1"}
            else:
                yield row

    def _rows(self):
        records, traits = list(self._records()), self.traits
        header = self.rng.sample(list(records[0]), len(records[0]))
        rows = [header, *([record[name] for name in header] for record in records)]
        if "row numbers" in traits:
            numbers = ["index" if self.form in TYPED else None, *range(1, len(rows))]
            rows = [[number, *row] for number, row in zip(numbers, rows, strict=True)]
        if {"units", "wrong units"} & traits:
            unit = "g/dL" if "wrong units" in traits else self.rng.choice(["mg/L", "(mg/l)"])
            rows.insert(1, [unit if name == self.table.lab else None for name in rows[0]])
        return rows

    def _write_text(self, path, rows):
        traits, delimiter = self.traits, _DELIMITERS[self.form]
        text = as_text(rows, delimiter=delimiter)
        if "stray delimiter" in traits:
            text = f"Q{delimiter}Q".join(text.rsplit("QQQ", 1))
        if "NUL" in traits:
            text = text.replace("North", "North\0\0", 2)
        if "inner marks" in traits and "code page" not in traits:
            text = "\ufeff" + text.replace("\n", "\n\ufeff", 2)
        if "code page" in traits:
            content = text.replace("QQQ", "n\u2019t").encode("cp1252")
        else:
            content = text.encode("utf-16" if self.form == "tsv" else "utf-8")
        path.write_bytes(gzip.compress(content) if self.form == "gz" else content)

    def _write_labelled(self, path, rows):
        style = self.rng.choice(["{1}", "{0}. {1}", "[{0}] {1}", "{1} ({0})"])
        pairs = zip(self._grade_codes, _GRADES, strict=True)
        labels = {"grade": {code: style.format(code, text.title()) for code, text in pairs}}
        frame = pd.DataFrame(rows[1:], columns=rows[0])
        if self._is_text and self.form == "dta":  # Stata has no labels for text
            frame[self.table.lab] = frame[self.table.lab].replace(self._gap or "", "")
        elif self._gap:
            words = self.rng.choice(["Not measured", "Refused", "Result missing"])
            labels[self.table.lab] = {self._gap: style.format(self._gap, words)}
            self.warnings.append("taken as missing")
        write = pyreadstat.write_dta if self.form == "dta" else pyreadstat.write_sav
        options = {"compress": True} if self.form == "zsav" else {}
        write(frame, path, variable_value_labels=labels, **options)

    def _write_hiding(self, path, rows):
        hidden = self.rng.randrange(len(rows) - 2, len(rows))
        if self.form == "xls":
            sheet = (book := xlwt.Workbook()).add_sheet("Data")
            for number, row in enumerate(rows):
                for place, cell in enumerate(row):
                    sheet.write(number, place, cell)
            sheet.row(hidden).hidden = True
        elif self.form == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.active.row_dimensions[hidden + 1].hidden = True
        else:
            book = opendocument.load(saved(path.parent, "ods", rows))
            book.getElementsByType(TableRow)[hidden].setAttribute("visibility", "filter")
        book.save(path)

    def write(self, folder):
        rows, traits, path = self._rows(), self.traits, folder / f"table.{self.form}"
        if self.form in TEXT:
            self._write_text(path, rows)
        elif self.form in LABELLED:
            self._write_labelled(path, rows)
        elif "hidden rows" in traits:
            self._write_hiding(path, rows)
        elif "other data sets" in traits:
            tables = [("DM", rows), ("EX", [["day", "grade"], [1, 2], [2, 3]])]
            with_members(path, dict(self.rng.sample(tables, 2)), version=8)
        else:
            saved(folder, self.form, rows)
        if "code page" in traits and self.form not in TEXT:
            path.write_bytes(path.read_bytes().replace(b"QQQ", b"n\x92t"))
        said = {
            "events": f"into {len(self.table.patients)} records, by {self.table.key!r}",
            "unknown choice": "missing-data code",
            "sign column": "read as bounds",
            "other codes": "read by their labels",
            "other data sets": "DM was read, and not EX",
            "hidden rows": "hidden",
        }
        self.warnings += (words for trait, words in said.items() if trait in traits)
        if "wrong extension" in traits:
            return path.replace(folder / f"export.{self.rng.choice(sorted(FORMS - {self.form}))}")
        return path
