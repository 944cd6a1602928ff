"""The SDK's questions against enumeration, and its manners."""

import asyncio
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import yaml

import fedspn
from fedspn import AsyncClient, Client, FedSpnWarning, InputError, NotFoundError
from tests.federation import Federation, assert_close, binary_rows
from tests.spn.test_model import random_rows, states

VALUES = {
    "smoker": [False, True],
    "ward": ["east", "=1+1", "NA"],
    "stage": [1, 2, 3],
    "age": ["<60", ">=60"],
}
SIZES = (2, 3, 3, 2)
SCHEMA = [
    {"name": "smoker", "type": "boolean"},
    {"name": "ward", "categories": VALUES["ward"]},
    {"name": "stage", "type": "integer", "categories": VALUES["stage"]},
    {"name": "age", "type": "number", "bins": [60]},
]


def frame_of(codes):
    cells = {
        n: [None if c < 0 else v[c] for c in codes[:, i]] for i, (n, v) in enumerate(VALUES.items())
    }
    return pd.DataFrame(cells, index=[f"p{i}" for i in range(len(codes))], dtype=object)


PARTIAL = np.array(list(itertools.product(*(range(-1, size) for size in SIZES))), np.int16)
"""Every value of every subset of the evidence."""


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    path = tmp_path_factory.mktemp("mixed")
    (path / "schema.yaml").write_text(yaml.safe_dump({"fields": SCHEMA}))
    files = [path / f"{name}.csv" for name in "abc"]
    for seed, file in enumerate(files):
        frame_of(random_rows(SIZES, 400, seed)).to_csv(file, index=False)
    with Federation(path, files, path / "schema.yaml") as federation:
        federation.client.train("m", components=9)
        federation.model = federation.client.model("m")
        federation.joint = np.exp(federation.reference("m@1")(states(SIZES))).reshape(SIZES)
        yield federation


def enumerated(joint, codes):
    return np.array([joint[tuple(slice(None) if c < 0 else c for c in row)].sum() for row in codes])


def with_cell(codes, column, value):
    changed = codes.copy()
    changed[:, column] = value
    return changed


def distribution(joint, column):
    table = [enumerated(joint, with_cell(PARTIAL, column, v)) for v in range(SIZES[column])]
    return (table / np.sum(table, axis=0)).T


def test_marginals_for_every_subset_of_the_evidence(mixed):
    assert_close(
        mixed.model.log_density(frame_of(PARTIAL)), np.log(enumerated(mixed.joint, PARTIAL))
    )


def test_conditionals_for_every_subset_of_the_evidence(mixed):
    everything = states(SIZES)
    for given in itertools.product([False, True], repeat=4):
        names = list(itertools.compress(VALUES, given))
        expected = mixed.joint.ravel() / enumerated(mixed.joint, np.where(given, everything, -1))
        assert_close(
            mixed.model.conditional_log_density(frame_of(everything), names), np.log(expected)
        )


@pytest.mark.parametrize("column", range(4))
def test_predictions_ignore_the_target_and_keep_the_index(mixed, column):
    name, rows = list(VALUES)[column], frame_of(PARTIAL)
    got = mixed.model.predict_proba(rows, name)
    assert (list(got.index), list(got.columns)) == (list(rows.index), VALUES[name])
    assert_close(got.to_numpy(), distribution(mixed.joint, column))


def test_marginal_tables(mixed):
    table = mixed.model.marginal(["stage", "smoker"], given={"age": 75})
    expected = mixed.joint[..., 1].sum(axis=1).T
    assert_close(table.to_numpy(), (expected / expected.sum()).ravel())
    assert table.index[1] == (1, True)


def test_imputation(mixed):
    rows = frame_of(PARTIAL).assign(note="kept")
    rows["age"] = rows["age"].map({"<60": 41.5, ">=60": 80.0})
    got = mixed.model.impute(rows)
    assert list(got.index) == list(rows.index)
    assert set(got["note"]) == {"kept"}
    for column, name in enumerate(VALUES):
        unknown, expected = PARTIAL[:, column] < 0, distribution(mixed.joint, column)
        assert_close(got[f"P({name})"], np.where(unknown, expected.max(axis=1), 1))
        filled = got[name][unknown]
        if name == "age":  # the column holds numbers, so it is filled with numbers
            filled = (filled >= 60).map({False: "<60", True: ">=60"})
        assert filled.tolist() == [VALUES[name][c] for c in expected.argmax(1)[unknown]]
        assert got[name][~unknown].tolist() == rows[name][~unknown].tolist()


def test_sample_frequencies_for_every_subset_of_the_evidence(mixed):
    count = 700
    for given in itertools.product([-1, 1], repeat=4):
        conditions = {
            name: VALUES[name][c] for name, c in zip(VALUES, given, strict=True) if c >= 0
        }
        drawn = mixed.model.sample(count, conditions, seed=1)
        seen = np.zeros(SIZES)
        np.add.at(seen, tuple(drawn[name].map(values.index) for name, values in VALUES.items()), 1)
        fits = np.all((states(SIZES) == given) | (np.array(given) < 0), axis=1).reshape(SIZES)
        expected = mixed.joint * fits / (mixed.joint * fits).sum()
        assert not seen[~fits].any()
        assert np.all(np.abs(seen - count * expected) <= 4.5 * np.sqrt(count * expected) + 2)


def test_evaluation_against_a_direct_count(mixed):
    codes = random_rows(SIZES, 150, 9)
    result, known = mixed.model.evaluate(frame_of(codes), "smoker"), codes[codes[:, 0] >= 0]
    risk = enumerated(mixed.joint, with_cell(known, 0, 1)) / enumerated(
        mixed.joint, with_cell(known, 0, -1)
    )
    gaps = risk[known[:, 0] == 1][:, None] - risk[known[:, 0] == 0]
    assert result.auc == pytest.approx(
        np.mean((gaps > 1e-9) + 0.5 * (np.abs(gaps) <= 1e-9)), abs=5e-3
    )
    assert_close(result.brier, np.mean((risk - known[:, 0]) ** 2))
    assert_close(result.mean_log_density, np.log(enumerated(mixed.joint, codes)).mean())
    assert sum(b["rows"] for b in result.calibration) == result.labelled_rows == len(known)


def test_written_text_stays_text_and_reads_back(mixed, tmp_path):
    (file := tmp_path / "<b>rows.csv").write_text("id,ward,smoker,age\n=cmd(),=1+1,,41\n-5,,yes,\n")
    answers = mixed.cli("query", "m", file, "--keep", "id", "--target", "ward").stdout.splitlines()
    assert answers[0] == "id,log_density,density,P(ward=east),P(ward==1+1),P(ward=NA)"
    assert [line.split(",")[0] for line in answers[1:]] == ["'=cmd()", "-5"]
    filled = mixed.cli("impute", "m", file, "--keep", "id").stdout.splitlines()[1].split(",")
    assert (filled[0], filled[2], filled[4]) == ("'=cmd()", "'=1+1", "41")
    mixed.cli(
        "sample", "m", "--rows", 3, "--given", "ward==1+1", "--out", out := tmp_path / "s.csv"
    )
    assert out.read_text().count("'=1+1") == mixed.json("query", "m", out)["rows"] == 3
    mixed.cli("evaluate", "m", file, "--target", "ward", "--report", page := tmp_path / "r.html")
    assert "&lt;b&gt;rows.csv" in page.read_text()
    assert "<b>" not in page.read_text()


def test_all_three_forms_of_rows_agree(mixed):
    dicts = [{"Smoker": "yes", "age": 70, "stage": 2.0}, {}]
    array = np.array([[1, np.nan, 2, 70], [np.nan] * 4])
    expected = np.log(enumerated(mixed.joint, [[1, -1, 1, 1], [-1] * 4]))
    assert_close(mixed.model.log_density(dicts), expected)
    assert_close(mixed.model.log_density(array), expected)
    with pytest.warns(FedSpnWarning, match="absent.*ward"):
        assert_close(mixed.model.log_density(pd.DataFrame(dicts)), expected)
    assert mixed.model.log_density([]).shape == (0,)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda m: m.log_density([{"ward": "eats"}]),
            "row 0, column 'ward'.*nearest value is 'east'",
        ),
        (lambda m: m.log_density(np.zeros((2, 3))), "3 columns, but the model has 4"),
        (lambda m: m.log_density({"ward": "east"}), "a list of dicts"),
        (lambda m: m.log_density([{"wrad": "east"}]), "none of the model's columns"),
        (lambda m: m.predict_proba([{}], "smoke"), "nearest is 'smoker'"),
        (lambda m: m.predict_proba([{}], "xyz"), "it has .*smoker"),
        (lambda m: m.conditional_log_density([{}], {"smoker": True}), "put their values in"),
        (lambda m: m.sample(1, {"stage": 9}), "given 'stage'"),
    ],
)
def test_bad_rows_are_refused_before_anything_is_sent(mixed, ask, message):
    before = mixed.model.traffic
    with pytest.raises(InputError, match=message):
        ask(mixed.model)
    assert mixed.model.traffic == before


def test_threads_running_loops_and_the_async_client(small):
    rows, model = binary_rows(8, 8, 5), small.client.model("m")
    expected = small.reference("m@1")(rows)
    with ThreadPoolExecutor(8) as pool:
        assert_close(np.concatenate(list(pool.map(model.log_density, rows[:, None]))), expected)

    async def notebook():
        assert_close(model.log_density(rows), expected)
        async with AsyncClient.from_profile(small.folder.profile) as client:
            waiting = await client.model("m")
            large = asyncio.create_task(waiting.log_density(binary_rows(200_000, 8, 0)))
            answers = await asyncio.gather(*(waiting.log_density(row) for row in rows[:, None]))
            large.cancel()
            assert_close(np.concatenate(answers), expected)
            file = small.folder.path.parent / "a.csv"
            assert sum([len(part["density"]) async for part in waiting.query_file(file)]) == 300
            with pytest.raises(NotFoundError, match="no model 'nothing'"):
                await client.model("nothing")

    asyncio.run(notebook())


def test_the_async_classes_have_every_call():
    for blocking, waiting in ((Client, AsyncClient), (fedspn.Model, fedspn.AsyncModel)):
        assert {n for n in dir(blocking) if n[0] != "_"} == {n for n in dir(waiting) if n[0] != "_"}


def test_a_party_can_query_with_its_own_certificate(small, tmp_path):
    profile = {
        "roster": str(small.shared / "roster.yaml"),
        "identity": str(small.folder.member("b") / "party"),
    }
    (tmp_path / "profile.yaml").write_text(yaml.safe_dump(profile))
    rows = binary_rows(3, 8, 0)
    with Client.from_profile(tmp_path / "profile.yaml") as client:
        assert_close(client.model("m").log_density(rows), small.reference("m@1")(rows))


def test_a_list_in_given_is_any_of_its_values(mixed):
    got = mixed.model.marginal("smoker", given={"stage": [1, "3", 3], "ward": ("east", "NA")})
    expected = mixed.joint[:, [0, 2]][:, :, [0, 2]].sum(axis=(1, 2, 3))
    assert_close(got, expected / expected.sum())
    for values in ([], [1, None], [1, 9]):
        with pytest.raises(InputError, match="given 'stage'"):
            mixed.model.marginal("smoker", given={"stage": values})
