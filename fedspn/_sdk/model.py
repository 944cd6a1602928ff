"""The questions that a client can ask of a model. The longer ones have modules of their own."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fedspn._sdk import explaining, file_answers, imputing, risk_over_time, sampling
from fedspn._sdk.file_answers import FileRequest
from fedspn._sdk.question import MOST_COMBINATIONS, Question
from fedspn._sdk.source import Progress, Source
from fedspn.base.errors import InputError
from fedspn.base.job_record import Traffic
from fedspn.base.model_limits import rare_in_cohort
from fedspn.base.results import ModelInfo
from fedspn.base.row_warnings import used_cells
from fedspn.base.tables.read.cells import CellReader
from spn.encoding import MISSING, Floats
from spn.model import inference
from spn.schema import Value

# pandas is imported where it is used: it takes longer to load than a query takes to answer.
if TYPE_CHECKING:
    import pandas as pd

    from fedspn._sdk.frames import Rows
    from fedspn.base.evaluation import Evaluation


class Model:
    """One version of a model, from `Client.model` or `fedspn.load`. Threads may share it.

    `rows` is a DataFrame, a list of dicts, or a 2-D array in schema order. A cell that is empty,
    None or NaN is unknown, and is marginalised out. A column may go by its title, and a value by
    its label. Whatever is doubtful about the rows is given as a `FedSpnWarning`.

    An `event` is the value of a target whose risk is meant. By default it is the one that the model
    was trained with, or else the second of two. Without one, each value of a target of three or
    more is taken in turn. With no target, it is a value of the model's outcome.

    The calls for a file yield its answers in order, in blocks: dicts of columns of equal length.
    With `annotate`, `file_row` is each row's number in the file, `warning` is what is doubtful
    about that row, and the first cell of `about` says what the answers are. `file_row` is also
    added whenever a line above some patient is skipped, as the order alone would then mislead.

    Example:
        >>> client.model("m").predict_proba([{"x2": True}], "x1").shape
        (1, 2)
    """

    def __init__(self, query: Source, timeout: float | None) -> None:
        self._query, self._timeout = query, timeout

    def __repr__(self) -> str:
        return f"<Model {self.info.name}@{self.info.version}>"

    def _repr_html_(self) -> str:
        return self.info._repr_html_()

    @property
    def info(self) -> ModelInfo:
        """What is public about the model."""
        return self._query.info

    @property
    def schema(self) -> dict[str, Any]:
        """The model's Table Schema document."""
        return dict(json.loads(self._query.schema.to_json()))

    @property
    def traffic(self) -> Traffic:
        """What all questions through this object have cost so far."""
        return self._query.traffic

    def log_density(
        self, rows: Rows, *, timeout: float | None = None, progress: Progress | None = None
    ) -> Floats:
        """The natural log of the probability of each row's known cells.

        Args:
            rows: The patients, in any form that `Model` describes.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            An array with one number for each row.

        Raises:
            InputError: A cell is outside the schema.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.log_density([{"x1": True, "x2": False}, {"x3": True}]).shape
            (2,)
        """
        question = self._question(timeout, progress)
        codes = question.encode_for_density(rows)
        with question.asking(len(codes)) as ask:
            return ask(codes)

    def conditional_log_density(
        self,
        rows: Rows,
        given: str | Sequence[str],
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Floats:
        """The log-probability of each row's other known cells, given those in some columns.

        Args:
            rows: The patients, in any form that `Model` describes.
            given: The columns to condition on. Their values are in the rows.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            An array with one number for each row.

        Raises:
            InputError: A cell is outside the schema, or there is no such column.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.conditional_log_density([{"x1": True, "x2": False}], given="x2").shape
            (1,)
        """
        if isinstance(given, Mapping):
            raise InputError("`given` names columns here; put their values in the rows")
        question = self._question(timeout, progress)
        columns, codes = question.columns(given), question.encode_for_density(rows)
        with question.asking(2 * len(codes)) as ask:
            return inference.conditional_log_density(ask, codes, columns)

    def predict_proba(
        self,
        rows: Rows,
        target: str,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """The probability of each value of one column, given each row's other known cells.

        Args:
            rows: The patients, in any form that `Model` describes.
            target: The column to predict. What the rows hold there is not used.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            A DataFrame with the rows' index, and a column for each of the target's values.

        Raises:
            InputError: A cell is outside the schema, or there is no such column.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.predict_proba([{"x2": True}], "x1").columns.tolist()
            [False, True]
        """
        import pandas as pd

        question = self._question(timeout, progress)
        (column,) = question.known_columns(target)
        frame, codes = question.encode(rows, [column])
        values, used = (
            question.schema.fields[column].values,
            used_cells(question.info, codes, column),
        )
        with question.asking(len(codes) * len(values)) as ask:
            logs, probabilities = inference.density_and_prediction(ask, used, column, len(values))
        question.warn_of_frame(frame, codes, column, logs)
        return pd.DataFrame(probabilities, index=frame.index, columns=pd.Index(values))

    def survival(
        self,
        rows: Rows,
        times: float | Sequence[float] | None = None,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Each patient's probability of getting to each time without the event. The risk is 1 less.

        The model must have been trained with `time`. A patient costs one private row, however many
        times are asked, and the holders do not learn the times.

        Args:
            rows: The patients, in any form that `Model` describes. Their own times and outcomes
                are not used.
            times: In the unit of the time column. By default, `info.times.usual`.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            A DataFrame with the rows' index, and a column for each time.

        Raises:
            InputError: It is no survival model, a cell is outside the schema, or a time is negative
                or after `info.times.horizon`.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> curves = survival_model.survival([{"stage": "I"}, {"stage": "III"}], times=[1, 4])
            >>> curves.columns.tolist(), int(curves[4].idxmin())
            ([1, 4], 1)
        """
        return risk_over_time.survival(self._question(timeout, progress), rows, times)

    def explain(
        self,
        rows: Rows,
        target: str,
        *,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """What each known cell does to its row's risk, with the largest effects first.

        Effects describe the model: they are not causes, and need not add up.

        Args:
            rows: The patients, in any form that `Model` describes.
            target: The column to predict, such as `info.outcome`.
            event: The target's value whose risk is meant, or its label.
            at: For a survival model, the times to give the risk by. By default, `info.times.usual`.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            A line for each known cell, indexed as its row is: its `column` and `value`, the event
            (as `outcome`), the row's `risk` of that, the `risk_without` the cell, and the `effect`,
            which is their difference. `column_title`, `value_label` and `outcome_label` follow.
            A survival model gives `risk@TIME`, `risk_without@TIME` and `effect@TIME` for each time,
            and the plain three only if one time is asked.

        Raises:
            InputError: A cell is outside the schema, or there is no such target or event.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.explain([{"x2": True}], "x1")[["column", "value_label"]].values.tolist()
            [['x2', 'Yes']]
        """
        question = self._question(timeout, progress)
        if times := question.times(target, event, at):
            return risk_over_time.explain(question, rows, times)
        return explaining.explain(question, rows, target, event)

    def marginal(
        self,
        columns: str | Sequence[str],
        given: Mapping[str, object] | None = None,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.Series[float]:
        """The probability of every combination of values in some columns.

        Args:
            columns: One column, or several.
            given: Values of other columns to condition on. A list stands for any of its values.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            A Series that adds up to 1, indexed by the combinations.

        Raises:
            InputError: There is no such column or value, a column is named twice, or there are
                more than 100,000 combinations.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> len(model.marginal(["x1", "x2"], given={"x3": True}))
            4
        """
        import pandas as pd

        question = self._question(timeout, progress)
        places, evidence = question.known_columns(columns), question.evidence(given)
        fields = [question.schema.fields[place] for place in places]
        if not places or len(set(places)) < len(places) or (evidence[:, places] != MISSING).any():
            raise InputError("name one or more columns, each once and none of them in `given`")
        is_risk = question.info.outcome in [field.name for field in fields]
        outcome = question.schema.position(question.info.outcome or "") if is_risk else None
        evidence = question.used_evidence(evidence, outcome)
        count = len(evidence) * math.prod(len(field.values) for field in fields)
        if count > MOST_COMBINATIONS:
            raise InputError(f"{count:,} combinations are more than {MOST_COMBINATIONS:,}")
        with question.asking(count) as ask:
            table = inference.joint_table(ask, evidence, places, question.schema.sizes)
        levels = [pd.Index(field.values, name=field.name) for field in fields]
        index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
        return pd.Series(table, index=index, name="probability", dtype=float)

    def find_rare_values(
        self, *, timeout: float | None = None, progress: Progress | None = None
    ) -> dict[str, tuple[Value, ...]]:
        """The values that were very rare in training. Later answers of this object warn of them.

        Most models record them, and then this costs nothing. For one that was trained with noise or
        by an earlier release, it asks once for every value's probability, at a private row each. A
        value is then rare if that is under 1%, and under a tenth of its column's average.

        Args:
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            The rare values of each column that has any.

        Raises:
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.find_rare_values()
            {}
        """
        if self._info.rare_values is None:
            question = self._question(timeout, progress)
            with question.asking(sum(question.schema.sizes)) as ask:
                positions = inference.rare_values(ask, question.schema.sizes)
            where = self._info.options.get("where") or ()
            rare = rare_in_cohort(question.schema, positions, where)
            self._info = replace(self._info, rare_values=rare)
        return dict(self._info.rare_values or {})

    def impute(
        self,
        rows: Rows,
        *,
        draws: int | None = None,
        seed: int | None = None,
        fill_outcome: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Set each unknown cell to its likeliest value, given its row's known cells, or draw it.

        A filled cell is written as its column's known cells are. Among numbers it is a number in
        the chosen bin. The columns in `info.unused_columns` are never filled.

        Args:
            rows: The patients, in any form that `Model` describes.
            draws: For multiple imputation: how many completed tables to draw. Each costs as much
                as the likeliest values do.
            seed: Repeats the draws.
            fill_outcome: Fill the model's outcome too.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            The filled rows, and a column `P(NAME)` for each column of the model. That holds the
            probability of the filled value, and 1 where the cell was known. Other cells and columns
            stay as they were. With `draws`, the tables follow one another, and a column
            `imputation` numbers them from 1, in place of the probabilities.

        Raises:
            InputError: A cell is outside the schema.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.impute([{"x1": True}])["P(x1)"].tolist()
            [1.0]
        """
        filling = imputing.Filling(draws, seed, fill_outcome)
        return imputing.impute(self._question(timeout, progress), rows, filling)

    def sample(
        self,
        rows: int,
        given: Mapping[str, object] | None = None,
        *,
        seed: int | None = None,
        numbers: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Draw synthetic rows.

        The holders of a flat mixture draw each row for one private row. With a seed, or from a
        deep forest, each costs a private row for each value of each column that is not given.

        Args:
            rows: How many to draw.
            given: One value for each column that all rows are to share.
            seed: Repeats a draw.
            numbers: Give a number within each bin, in place of the bin's name. A number that was
                given is kept.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            A DataFrame with the model's columns. Those in `info.unused_columns` are empty.

        Raises:
            InputError: `rows` is negative, or there is no such column or value.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.sample(3, given={"x1": True})["x1"].tolist()
            [True, True, True]
        """
        return sampling.sample(self._question(timeout, progress), rows, given, seed, numbers)

    def evaluate(
        self,
        rows: Rows,
        target: str | None = None,
        *,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Evaluation:
        """Score the model on rows of your own.

        Args:
            rows: The patients, in any form that `Model` describes.
            target: A column whose predictions are scored too.
            event: The target's value whose risk is meant, or its label.
            at: For a survival model: score its risks by these times, allowing for censoring. If
                its outcome is scored without them, the time is the middle of `info.times.usual`.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            The mean log-density, and with a target the AUC, Brier score and calibration. A
            survival model also gets a C-index.

        Raises:
            InputError: There are no rows, a cell is outside the schema, or no row has the target.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> model.evaluate(rows, "x1").event_text
            'x1 = true'
        """
        from fedspn._sdk import evaluating

        return evaluating.evaluate(self._question(timeout, progress), rows, target, event, at)

    def query_file(
        self,
        path: str | os.PathLike[str],
        *,
        target: str | None = None,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        keep: Sequence[str] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        annotate: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Generator[dict[str, Any], None, None]:
        """Densities and predictions for a file of any size.

        Args:
            path: Text, a workbook, Parquet, or a file of SPSS, Stata or SAS. All of it is checked
                before any row is sent.
            target: A column to predict too.
            event: The target's value whose risk is meant, or its label.
            at: For a survival model, the times to give the risk by. If its outcome is the target,
                the default is `info.times.usual`.
            keep: Columns of the file, such as an id, to copy to the answers. They are sent nowhere.
            sheet: A workbook's sheet, if several could be meant.
            encoding: Such as `cp1250`. By default it is detected.
            annotate: Add the columns `file_row`, `warning` and `about`, which `Model` describes.
            timeout: Seconds until it gives up on one block. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Yields:
            Blocks with the kept columns, `log_density`, `density`, and with a target
            `P(COLUMN=VALUE)`. If an event was named, here or in training, `event` and its `risk`
            follow. A survival model's risks are `event`, and `risk@TIME` for each time.

        Raises:
            InputError: The file cannot be read, or a cell is outside the schema.
            BudgetError: The client's budget cannot cover the next block.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "rows.csv")
            ...     _ = path.write_text("id,x1,x2\\np,1,0\\nq,0,\\n")
            ...     (block,) = model.query_file(path, target="x1", keep=["id"])
            >>> list(block)
            ['id', 'log_density', 'density', 'P(x1=false)', 'P(x1=true)']
        """
        question = self._question(timeout, progress)
        request = FileRequest(path, sheet, encoding, keep, annotate)
        if times := question.times(target, event, at):
            yield from risk_over_time.query_file(question, request, times)
        else:
            yield from file_answers.query_file(question, request, question.event(target, event))

    def explain_file(
        self,
        path: str | os.PathLike[str],
        *,
        target: str | None = None,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        keep: Sequence[str] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        annotate: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Generator[dict[str, Any], None, None]:
        """`explain`, for a file of any size.

        Args:
            path: Text, a workbook, Parquet, or a file of SPSS, Stata or SAS. All of it is checked
                before any row is sent.
            target: The column to predict. By default, the model's outcome.
            event: The target's value whose risk is meant, or its label.
            at: For a survival model, the times to give the risk by. By default, `info.times.usual`.
            keep: Columns of the file, such as an id, to copy to the answers. They are sent nowhere.
            sheet: A workbook's sheet, if several could be meant.
            encoding: Such as `cp1250`. By default it is detected.
            annotate: Add the columns `file_row`, `warning` and `about`, which `Model` describes.
            timeout: Seconds until it gives up on one block. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Yields:
            Blocks with the kept columns, `row`, which counts the patients from 1, and the columns
            of `explain`.

        Raises:
            InputError: The file cannot be read, or there is no such target or event.
            BudgetError: The client's budget cannot cover the next block.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "rows.csv")
            ...     _ = path.write_text("id,x1,x2\\np,1,0\\nq,0,\\n")
            ...     (block,) = model.explain_file(path, target="x8", keep=["id"])
            >>> block["id"]
            ['p', 'p', 'q']
        """
        request = FileRequest(path, sheet, encoding, keep, annotate)
        question = self._question(timeout, progress)
        if times := question.times(question.info.outcome if target is None else target, event, at):
            yield from risk_over_time.explain_file(question, request, times)
        else:
            yield from explaining.explain_file(question, request, target, event)

    def impute_file(
        self,
        path: str | os.PathLike[str],
        *,
        draws: int | None = None,
        seed: int | None = None,
        fill_outcome: bool = False,
        keep: Sequence[str] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        annotate: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Generator[dict[str, Any], None, None]:
        """`impute`, for a file of any size.

        Args:
            path: Text, a workbook, Parquet, or a file of SPSS, Stata or SAS. All of it is checked
                before any row is sent.
            draws: How many completed tables to draw. A block has its rows once for each.
            seed: Repeats the draws.
            fill_outcome: Fill the model's outcome too.
            keep: Columns of the file, such as an id, to copy to the answers. They are sent nowhere.
            sheet: A workbook's sheet, if several could be meant.
            encoding: Such as `cp1250`. By default it is detected.
            annotate: Add the columns `file_row`, `warning` and `about`, which `Model` describes.
            timeout: Seconds until it gives up on one block. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Yields:
            Blocks with the kept columns, the model's columns, and each one's `P(NAME)`. A known
            cell stays as the file spells it.

        Raises:
            InputError: The file cannot be read, or a cell is outside the schema.
            BudgetError: The client's budget cannot cover the next block.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "rows.csv")
            ...     _ = path.write_text("id,x1,x2\\np,1,0\\nq,0,\\n")
            ...     (block,) = model.impute_file(path)
            >>> (block["P(x2)"] == 1).tolist()
            [True, False]
        """
        request = FileRequest(path, sheet, encoding, keep, annotate)
        filling = imputing.Filling(draws, seed, fill_outcome)
        yield from imputing.impute_file(self._question(timeout, progress), request, filling)

    def evaluate_file(
        self,
        path: str | os.PathLike[str],
        *,
        target: str | None = None,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        use_outcome: bool = True,
        sheet: str | None = None,
        encoding: str | None = None,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Evaluation:
        """`evaluate`, for a file.

        Args:
            path: Text, a workbook, Parquet, or a file of SPSS, Stata or SAS. All of it is checked
                before any row is sent.
            target: A column whose predictions are scored too.
            event: The target's value whose risk is meant, or its label.
            at: For a survival model: score its risks by these times, allowing for censoring. If
                its outcome is scored without them, the time is the middle of `info.times.usual`.
            use_outcome: With no target, score the model's outcome if the file has it. A row then
                costs one private row for each of the outcome's values.
            sheet: A workbook's sheet, if several could be meant.
            encoding: Such as `cp1250`. By default it is detected.
            timeout: Seconds until it gives up. By default, the client's.
            progress: Called with the private rows answered so far, and how many are needed.

        Returns:
            As `evaluate`. In HTML it also shows the cells of the least likely rows.

        Raises:
            InputError: The file cannot be read, or no row has the target.
            BudgetError: The client's budget cannot cover it. None of the budget is spent.
            FedSpnError: The federation refused or could not answer.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "rows.csv")
            ...     _ = path.write_text("id,x1,x2\\np,1,0\\nq,0,\\n")
            ...     result = model.evaluate_file(path, target="x1")
            >>> result.labelled_rows
            2
        """
        from fedspn._sdk import evaluating

        question, request = self._question(timeout, progress), FileRequest(path, sheet, encoding)
        return evaluating.evaluate_file(question, request, target, event, at, use_outcome)

    @cached_property
    def _readers(self) -> list[CellReader]:
        schema = self._query.schema
        return [CellReader(schema, field) for field in schema.fields]

    @cached_property
    def _info(self) -> ModelInfo:
        """Kept, as the source may build it anew each time."""
        return self._query.info

    def _question(self, timeout: float | None, progress: Progress | None) -> Question:
        seconds = self._timeout if timeout is None else timeout
        return Question(self._query, self._info, self._readers, seconds, progress)
