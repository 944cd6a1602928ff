"""Every format shows all of a presentation, whatever its words are."""

import csv as standard_csv
import io
import json as standard_json
from dataclasses import dataclass
from html import escape
from xml.etree import ElementTree

import pytest

from fedspn.base.presentation import csv, html, json, svg, text
from fedspn.base.presentation.content import Axis, Plot, Presentation, Series, Table
from fedspn.base.presentation.result import Result


@dataclass(frozen=True)
class Study(Result):
    word: str

    def presentation(self):
        word = self.word
        table = Table(f"{word} table", [word, "B"], [[word, "12%"]], [{"a": word, "b": 0.12}])
        plot = Plot(word, Axis(word), Axis(word, ticks={0: word}), [Series("bars", [0], [1], word)])
        step = Presentation(f"{word} step", tables=[table], warnings=[f"{word} inner."])
        return Presentation(
            f"{word} title",
            facts={"Sites": f"{word} fact"},
            figures={"AUC": f"{word} figure"},
            plots=[plot],
            notes=[f"{word} note."],
            warnings=[f"{word} outer."],
            sections=[step],
        )


@pytest.mark.parametrize("part", ["title", "fact", "note.", "outer.", "inner."])
def test_every_format_says_what_the_result_is(part):
    shown = (study := Study("Dose")).presentation()
    formats = text.render(shown), html.render(shown), csv.render(shown), json.render(study)
    for rendered in (*formats, study._repr_html_()):
        assert f"Dose {part}" in rendered


def test_people_get_formatted_cells_and_programs_get_numbers():
    shown = (study := Study("Dose")).presentation()
    assert "12%" in text.render(shown)
    assert "<td>12%</td>" in html.render(shown)
    (record,) = standard_csv.DictReader(io.StringIO(csv.render(shown)))
    assert (record["a"], record["b"]) == ("Dose", "0.12")
    assert standard_json.loads(json.render(study))["word"] == "Dose"


def test_no_format_runs_the_words_that_it_shows():
    markup = '"><script>x</script>'
    page = html.render(Study(markup).presentation())
    assert "<script" not in page
    assert escape(markup) in page
    assert "\x1b" not in text.render(Study("\x1b[2J").presentation())
    _, row = standard_csv.reader(io.StringIO(csv.render(Study("=1+1").presentation())))
    assert [cell[:2] for cell in row] == ["'=", "0.", "'="]


def test_a_log_axis_spaces_equal_ratios_equally():
    series = Series("points", [0.5, 1, 2], [0, 1, 2], x_intervals=[(0, 1), (0.5, 2), (1, 1e9)])
    plot = Plot("Forest", Axis("Odds ratio", 0.1, 10, log=True), Axis("", -1, 3), [series])
    circles = ElementTree.fromstring(svg.render(plot)).iter("circle")
    half, one, two = (float(circle.get("cx")) for circle in circles)
    assert one - half == pytest.approx(two - one, abs=0.2)
    assert half < one
