"""The entry point of the SDK."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from fedspn._sdk.base_client import (
    JOB_SECONDS,
    BaseClient,
    JobProgress,
    Names,
    job_request,
    name_list,
)
from fedspn._sdk.connection import Connection
from fedspn._sdk.exporting import exported_parameters
from fedspn._sdk.model import Model
from fedspn._sdk.querying import PrivateQuery, describe, fallback_warnings
from fedspn._sdk.refreshing import chosen_versions
from fedspn._sdk.revoking import publish_revocations
from fedspn.base.errors import FedSpnError, FedSpnWarning
from fedspn.base.files import write
from fedspn.base.job_record import Job, job_record
from fedspn.base.model_records import model_record
from fedspn.base.offers import DatasetInfo, dataset_records
from fedspn.base.profile import load_profile
from fedspn.base.results import ModelInfo, training_warnings
from fedspn.base.wire.job_filter import MOST_LISTED, filter_here, listing_request
from fedspn.base.wire.manifests import (
    check_model_name,
    parse_reference,
    training_kind,
)
from fedspn.base.wire.options import read_options
from fedspn.v1 import coordinator_pb2 as pb
from fedspn.v1 import job_pb2
from fedspn.v1.job_pb2 import JobRequest
from spn.options.regress import RegressOptions
from spn.options.tabulate import TabulateOptions
from spn.options.train import UNUSED_WITH_NOISE, TrainOptions
from spn.options.validate import ValidateOptions
from spn.schema import Value

# These are imported where they are used, so that a query does not wait for them.
if TYPE_CHECKING:
    from fedspn.base.effects.result import Regression
    from fedspn.base.study.file import StudySource
    from fedspn.base.study.result import Study
    from fedspn.base.tabulation import Tabulation
    from fedspn.base.validation.result import Validation


def _warn_of_unused(options: TrainOptions) -> None:
    changed = [
        name for name in UNUSED_WITH_NOISE if getattr(options, name) != getattr(TrainOptions, name)
    ]
    if options.epsilon and changed:
        message = f"with an epsilon, these have no effect: {', '.join(sorted(changed))}"
        warnings.warn(message, FedSpnWarning, stacklevel=3)


def _model_fields(name: str) -> dict[str, Any]:
    """How a request names a stored model."""
    wanted = parse_reference(name)
    return {"model": wanted.name, "version": wanted.version}


class Client(BaseClient):
    """A connection to one federation. It may be shared by threads, and used in a running loop.

    Make one with `from_profile`. Besides the errors that it lists, any call may raise
    UnavailableError if a service cannot be reached, DeadlineError once the client's `timeout` has
    passed, and RefusedError if the caller's certificate is not trusted.

    The examples use a federation of the sites a, b and c, with the binary columns x1 to x8 and a
    model called "m".
    """

    @classmethod
    def from_profile(
        cls, path: str | os.PathLike[str] | None = None, *, timeout: float | None = None
    ) -> Self:
        """Make a client from a profile. It connects when it is first used.

        Args:
            path: The profile, a YAML file. By default, $FEDSPN_PROFILE.
            timeout: The most seconds that a call may take. It does not bound waiting for a job.

        Returns:
            A client. Close it, or use it in a `with` block.

        Raises:
            InputError: The profile, or the roster or certificate that it names, cannot be read.

        Example:
            >>> from fedspn import Client
            >>> with Client.from_profile(timeout=60) as connected:
            ...     connected.model_info("m").name
            'm'
        """
        return cls(Connection(load_profile(path)), timeout)

    def close(self) -> None:
        """Close the connections, and with them the models that this client opened.

        Example:
            >>> from fedspn import Client
            >>> other = Client.from_profile()
            >>> other.close()
        """
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def model(self, name: str, *, verify: bool = False) -> Model:
        """Open a model, to query it.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.
            verify: Compute every row twice, and compare the answers.

        Returns:
            The model. It stays on the version that it was opened at.

        Raises:
            NotFoundError: There is no such model or version.
            RefusedError: The caller may not query it.

        Example:
            >>> client.model("m@1").info.version
            1
        """
        with self._call_context() as context:
            query = PrivateQuery(self._connection, parse_reference(name), context, verify=verify)
        for warning in query.info.warnings:
            warnings.warn(warning, FedSpnWarning, stacklevel=2)
        return Model(query, self._timeout)

    def train(
        self,
        name: str,
        *,
        dataset: str | None = None,
        where: Names | None = None,
        columns: Names | None = None,
        method: str | None = None,
        components: int | None = None,
        forest: Sequence[Mapping[str, int]] | None = None,
        structure: str | None = None,
        weighting: str | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        holdout: float | None = None,
        outcome: str | None = None,
        event: Value | None = None,
        time: str | None = None,
        entry: str | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        sites: Names | None = None,
        queriers: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        wait: bool = True,
        progress: JobProgress | None = None,
    ) -> Job:
        """Train the next version of a model, across the sites.

        Args:
            name: The model. A name that exists gets a new version.
            method: "stack", the default, and "average" pool the sites' own models. "joint" fits
                one model on all rows, which is slower, and best for many small sites.
            components: Mixture components in the whole model. By default 300.
            forest: RAT-SPN shapes, in place of `components`. Each has `depth`, `repetitions`,
                `sums` and `inputs`.
            structure: "fixed", the default, or "learned": each site also learns which columns
                belong together, and that stays on shares. It fits wide tables better, and is slower
                to query. It takes no `time`, `epsilon` or `forest`, and only the method "stack".
            weighting: How a site weights its structures by their validation scores: "rank", the
                default, "uniform", "inverse" or "inverse-square".
            iterations: The most EM steps. By default 30, or 300 with a `tolerance`.
            tolerance: Stop EM once the score stays within this many nats of its best for 10 steps.
            seed: For structures and EM, never for masks or keys. By default 0.
            holdout: The fraction of rows that each site keeps back to score the model, up to 0.5.
            outcome: The column that the model is to predict.
            event: The outcome's value whose risk is meant, or its label. The model remembers it.
                By default it is the second of two.
            time: The column of times to the event or to censoring, for a survival model. Its `bins`
                are the intervals. Each of the components, by default 60, is copied twice for each.
            entry: With `time`, the column of times at which patients came under observation.
            epsilon: Add noise for differential privacy. Smaller is safer, and 1 is usual.
            delta: Goes with `epsilon`. By default 1e-6.
            dataset: The data set to use. It is needed if the sites offer several.
            where: Conditions such as "age >= 65". Only the patients who meet them all are used.
            columns: The only columns to use, beside `outcome`. By default all.
            sites: Whose data to use. By default, every site that offers any.
            queriers: Who may query the model, as MEMBER/NAME with * as a wildcard. By default, any
                client of today's members.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.
            wait: Whether to wait until the job is over. If not, `watch_job` follows it later.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The job. Its `model` and `version` name the new model.

        Raises:
            InputError: An option is invalid, or names a site or a column that does not exist.
            RefusedError: The caller is not an operator.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> job = client.train("example", components=3, purpose="A first try")
            >>> job.state, job.model
            ('succeeded', 'example')
        """
        arguments = locals()
        request = job_request(TrainOptions, arguments, "training", model=check_model_name(name))
        _warn_of_unused(read_options(TrainOptions, request.options))
        request.kind = training_kind(request)
        job = self._submit(request, deadline, compute_limit)
        return self.watch_job(job.id, progress=progress) if wait else job

    def tabulate(
        self,
        by: str | None = None,
        *,
        dataset: str | None = None,
        where: Names | None = None,
        columns: Names | None = None,
        summary: Names | None = None,
        outcome: str | None = None,
        time: str | None = None,
        entry: str | None = None,
        event: Value | None = None,
        censored: Value | None = None,
        exact: bool | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        progress: JobProgress | None = None,
    ) -> Tabulation:
        """Count every column's values over all sites: a pooled Table 1, and any survival curves.

        Small counts are withheld and the rest rounded, unless the table is noisy or exact.

        Args:
            by: Count within each value of this column.
            epsilon: Add noise for differential privacy. Smaller is safer, and 1 is usual.
            delta: Goes with `epsilon`. By default 1e-6.
            dataset: The data set to use. It is needed if the sites offer several.
            where: Conditions such as "age >= 65". Only the patients who meet them all are used.
            columns: The only columns to use, beside those that other options name. By default all.
            summary: Columns whose mean, standard deviation, median and quartiles to give. It
                cannot go with `epsilon`.
            outcome: For survival curves: the column that says who had the event. It needs `time`.
            time: The column of the time to the event, or to the end of follow-up. Its bins are the
                intervals. With `by`, each group gets a curve.
            entry: The column of when each patient came under observation. By default, at time 0.
            event: The outcome's value for the event. By default the second of two.
            censored: The outcome's value for no event. Its other values are competing events.
            exact: Round and withhold nothing. Each site must consent.
            sites: Whose data to use. By default, every site that offers any.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The counts and any curves, with their labels and notes.

        Raises:
            InputError: An option is invalid, or names a site or a column that does not exist.
            RefusedError: The caller is not an operator.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> client.tabulate("x1", purpose="Describe the patients").by
            'x1'
        """
        job = self._start(job_pb2.JOB_KIND_TABULATE, TabulateOptions, locals(), "tabulating")
        return self.tabulation(job.id, progress=progress)

    def start_tabulation(
        self,
        by: str | None = None,
        *,
        dataset: str | None = None,
        where: Names | None = None,
        columns: Names | None = None,
        summary: Names | None = None,
        outcome: str | None = None,
        time: str | None = None,
        entry: str | None = None,
        event: Value | None = None,
        censored: Value | None = None,
        exact: bool | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
    ) -> Job:
        """Start `tabulate` without waiting for the sites.

        Args:
            by: Count within each value of this column.
            epsilon: Add noise for differential privacy. Smaller is safer, and 1 is usual.
            delta: Goes with `epsilon`. By default 1e-6.
            dataset: The data set to use. It is needed if the sites offer several.
            where: Conditions such as "age >= 65". Only the patients who meet them all are used.
            columns: The only columns to use, beside those that other options name. By default all.
            summary: Columns whose mean, standard deviation, median and quartiles to give. It
                cannot go with `epsilon`.
            outcome: For survival curves: the column that says who had the event. It needs `time`.
            time: The column of the time to the event, or to the end of follow-up. Its bins are the
                intervals. With `by`, each group gets a curve.
            entry: The column of when each patient came under observation. By default, at time 0.
            event: The outcome's value for the event. By default the second of two.
            censored: The outcome's value for no event. Its other values are competing events.
            exact: Round and withhold nothing. Each site must consent.
            sites: Whose data to use. By default, every site that offers any.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.

        Returns:
            The job. Give its `id` to `tabulation` for the result.

        Raises:
            InputError: An option is invalid, or names a site or a column that does not exist.
            RefusedError: The caller is not an operator.

        Example:
            >>> job = client.start_tabulation("x1")
            >>> job.kind
            'tabulate'
        """
        return self._start(job_pb2.JOB_KIND_TABULATE, TabulateOptions, locals(), "tabulating")

    def tabulation(self, job_id: str, *, progress: JobProgress | None = None) -> Tabulation:
        """Fetch the result of an earlier `tabulate`, at no further cost. It waits if need be.

        Args:
            job_id: The job's id, or the start of it.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The counts, as `tabulate` returns them.

        Raises:
            NotFoundError: No job has that id, or several do.
            InputError: The job is of another kind.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> job = client.start_tabulation("x2")
            >>> client.tabulation(job.id).by
            'x2'
        """
        from fedspn.base.tabulation import tabulation_record

        result = tabulation_record(self._result(job_id, job_pb2.JOB_KIND_TABULATE, progress))
        self._warn_once(result.job, result.warnings, stacklevel=3)
        return result

    def datasets(self) -> list[DatasetInfo]:
        """What each site offers: its data sets' names and columns, and no counts.

        Returns:
            One entry for each data set of each site. A site that cannot be asked is left out,
            with a FedSpnWarning.

        Raises:
            RefusedError: The profile is not an operator's.
            UnavailableError: The coordinator cannot be reached.

        Example:
            >>> [column.name for column in client.datasets()[0].columns][:2]
            ['x1', 'x2']
        """
        offers = self._site_offers()
        for offer in offers:
            if offer.error:
                message = f"the data sets of {offer.site} are not listed: {offer.error}"
                warnings.warn(message, FedSpnWarning, stacklevel=2)
        return [record for offer in offers for record in dataset_records(offer)]

    def regress(
        self,
        outcome: str,
        columns: Names | None = None,
        *,
        event: Value | None = None,
        time: str | None = None,
        entry: str | None = None,
        censored: Value | None = None,
        measure: str | None = None,
        linear: Names | None = None,
        strata: str | None = None,
        reference: Mapping[str, Value] | None = None,
        interaction: str | None = None,
        missing: str | None = None,
        where: Names | None = None,
        exact: bool = False,
        epsilon: float | None = None,
        delta: float | None = None,
        dataset: str | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        progress: JobProgress | None = None,
    ) -> Regression:
        """Estimate each column's effect on an outcome, adjusted for the others, over all sites.

        Each of the result's warnings, such as why an effect has no estimate, is also raised as a
        FedSpnWarning.

        Args:
            outcome: The column to explain.
            columns: The columns whose effects to estimate, beside those that other options name.
                By default all.
            event: The outcome's value whose risk is meant. By default the second of two.
            time: The column of the time to the event, or to the end of follow-up. The effects are
                then hazard ratios.
            entry: The column of when each patient came under observation. By default, at 0.
            censored: The outcome's value for no event. Its values other than this and `event` are
                competing events, and the hazard ratios are cause-specific.
            measure: "odds-ratio" (the default), "risk-ratio", "risk-difference", or
                "mean-difference" for an outcome that is a number. With a time, "hazard-ratio".
            linear: Columns that get one effect for each unit, in place of bins.
            strata: "site" compares patients only within each site.
            reference: By column, the value that its others are compared with. By default its first.
            interaction: "A:B" gives A's effect within each value of B, and tests their difference.
            missing: "complete" (the default) leaves out rows with a missing cell, and "category"
                counts such a cell as one more value.
            where: Conditions such as "age >= 65". Only the patients who meet them all are used.
            exact: Round and withhold nothing. Each site must consent.
            epsilon: Refused, as a regression has no differential privacy.
            delta: Refused, as `epsilon` is.
            dataset: The data set to use. It is needed if the sites offer several.
            sites: Whose data to use. By default, every site that offers any.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The effects with their intervals and p-values, and the rows used and left out.
            Its `to_frame()` is a DataFrame.

        Raises:
            InputError: An option is invalid, or names a site, column or value that does not exist.
            RefusedError: The caller is not an operator.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> client.regress("x1", ["x2", "x3"], strata="site").measure
            'odds-ratio'
        """
        from fedspn.base.effects.result import regression_record

        job = self._start(job_pb2.JOB_KIND_REGRESS, RegressOptions, locals(), "regression")
        result = regression_record(self._result(job.id, job_pb2.JOB_KIND_REGRESS, progress))
        self._warn_once(result.job, result.warnings, stacklevel=3)
        return result

    def start_regression(
        self,
        outcome: str,
        columns: Names | None = None,
        *,
        event: Value | None = None,
        time: str | None = None,
        entry: str | None = None,
        censored: Value | None = None,
        measure: str | None = None,
        linear: Names | None = None,
        strata: str | None = None,
        reference: Mapping[str, Value] | None = None,
        interaction: str | None = None,
        missing: str | None = None,
        where: Names | None = None,
        exact: bool = False,
        epsilon: float | None = None,
        delta: float | None = None,
        dataset: str | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
    ) -> Job:
        """Start `regress` without waiting for the sites.

        Args:
            outcome: The column to explain.
            columns: The columns whose effects to estimate, beside those that other options name.
                By default all.
            event: The outcome's value whose risk is meant. By default the second of two.
            time: The column of the time to the event, or to the end of follow-up. The effects are
                then hazard ratios.
            entry: The column of when each patient came under observation. By default, at 0.
            censored: The outcome's value for no event. Its values other than this and `event` are
                competing events, and the hazard ratios are cause-specific.
            measure: "odds-ratio" (the default), "risk-ratio", "risk-difference", or
                "mean-difference" for an outcome that is a number. With a time, "hazard-ratio".
            linear: Columns that get one effect for each unit, in place of bins.
            strata: "site" compares patients only within each site.
            reference: By column, the value that its others are compared with. By default its first.
            interaction: "A:B" gives A's effect within each value of B, and tests their difference.
            missing: "complete" (the default) leaves out rows with a missing cell, and "category"
                counts such a cell as one more value.
            where: Conditions such as "age >= 65". Only the patients who meet them all are used.
            exact: Round and withhold nothing. Each site must consent.
            epsilon: Refused, as a regression has no differential privacy.
            delta: Refused, as `epsilon` is.
            dataset: The data set to use. It is needed if the sites offer several.
            sites: Whose data to use. By default, every site that offers any.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.

        Returns:
            The job. Give its `id` to `regression` for the result.

        Raises:
            InputError: An option is invalid, or names a site, column or value that does not exist.
            RefusedError: The caller is not an operator.

        Example:
            >>> client.start_regression("x1", ["x2"], measure="risk-difference").kind
            'regress'
        """
        return self._start(job_pb2.JOB_KIND_REGRESS, RegressOptions, locals(), "regression")

    def regression(self, job_id: str, *, progress: JobProgress | None = None) -> Regression:
        """Fetch the result of an earlier `regress`. It waits if need be.

        Args:
            job_id: The job's id, or the start of it.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The effects, as `regress` returns them.

        Raises:
            NotFoundError: No job has that id, or several do.
            InputError: The job is of another kind.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> job = client.start_regression("x1", ["x2"], measure="risk-difference")
            >>> client.regression(job.id).outcome
            'x1'
        """
        from fedspn.base.effects.result import regression_record

        result = regression_record(self._result(job_id, job_pb2.JOB_KIND_REGRESS, progress))
        self._warn_once(result.job, result.warnings, stacklevel=3)
        return result

    def validate(
        self,
        name: str,
        *,
        target: str | None = None,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        by: str | None = None,
        by_site: bool = False,
        held_out: bool = False,
        where: Names | None = None,
        exact: bool = False,
        dataset: str | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        progress: JobProgress | None = None,
    ) -> Validation:
        """Score a stored model on the sites' rows, without anybody seeing a row or its risk.

        It counts as a query of the model, and is charged to the caller's query budget.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.
            target: The column to predict. By default, the model's outcome.
            event: The target's value whose risk is meant, or its label. By default the model's
                own, or the second of two.
            at: For a survival model: score its risks by these times, allowing for censoring. By
                default, the middle of its `times.usual`.
            by: Also score the rows with each value of this column.
            by_site: Also give each site's own figures, without counts. Every site must consent.
                It cannot be combined with `by`.
            held_out: At the sites that trained the model, score only the rows that they kept back.
            where: Only the rows that meet these conditions, such as "age >= 65".
            exact: Round and withhold nothing. Every site must consent.
            dataset: The data set to use. It is needed if the sites offer several.
            sites: Whose rows to score. By default, every site that offers any.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The AUC, Brier score and calibration, with their intervals, and a decision curve.

        Raises:
            InputError: An option is invalid, or does not fit the model or the sites.
            NotFoundError: There is no such model or version.
            RefusedError: The caller is not an operator.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> result = client.validate("m", target="x1")
            >>> result.auc_low < result.auc < result.auc_high
            True
        """
        job = self._start(
            job_pb2.JOB_KIND_VALIDATE,
            ValidateOptions,
            locals(),
            "validating",
            **_model_fields(name),
        )
        return self.validation(job.id, progress=progress)

    def start_validation(
        self,
        name: str,
        *,
        target: str | None = None,
        event: Value | None = None,
        at: float | Sequence[float] | None = None,
        by: str | None = None,
        by_site: bool = False,
        held_out: bool = False,
        where: Names | None = None,
        exact: bool = False,
        dataset: str | None = None,
        sites: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
    ) -> Job:
        """Start `validate` without waiting for the sites.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.
            target: The column to predict. By default, the model's outcome.
            event: The target's value whose risk is meant, or its label. By default the model's
                own, or the second of two.
            at: For a survival model: score its risks by these times, allowing for censoring. By
                default, the middle of its `times.usual`.
            by: Also score the rows with each value of this column.
            by_site: Also give each site's own figures, without counts. Every site must consent.
                It cannot be combined with `by`.
            held_out: At the sites that trained the model, score only the rows that they kept back.
            where: Only the rows that meet these conditions, such as "age >= 65".
            exact: Round and withhold nothing. Every site must consent.
            dataset: The data set to use. It is needed if the sites offer several.
            sites: Whose rows to score. By default, every site that offers any.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.

        Returns:
            The job. Give its `id` to `validation` for the result.

        Raises:
            InputError: An option is invalid, or does not fit the model or the sites.
            NotFoundError: There is no such model or version.
            RefusedError: The caller is not an operator.

        Example:
            >>> client.start_validation("m", target="x1").kind
            'validate'
        """
        return self._start(
            job_pb2.JOB_KIND_VALIDATE,
            ValidateOptions,
            locals(),
            "validating",
            **_model_fields(name),
        )

    def validation(self, job_id: str, *, progress: JobProgress | None = None) -> Validation:
        """Fetch the result of an earlier `validate`, at no further cost. It waits if need be.

        Args:
            job_id: The job's id, or the start of it.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The figures, as `validate` returns them.

        Raises:
            NotFoundError: No job has that id, or several do.
            InputError: The job is of another kind.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> job = client.start_validation("m", target="x2")
            >>> client.validation(job.id).target
            'x2'
        """
        from fedspn.base.validation.result import validation_of

        return validation_of(self._result(job_id, job_pb2.JOB_KIND_VALIDATE, progress))

    def run_study(
        self, study: StudySource, *, restart: bool = False, progress: JobProgress | None = None
    ) -> Study:
        """Run a study's steps under one approval at each site, on one snapshot of each table.

        If the caller has run the same study before, this goes on with that run: finished steps are
        fetched, and are not run or charged again. A study that asks for anything else is a new one.

        Args:
            study: The path of a study file, or a dict of what it would hold.
            restart: Run it as a new study, on today's tables, even if it has been run before.
            progress: Called with the `Job` of the study, or of a step, each time that it changes.

        Returns:
            Every step's state and result. A step that failed does not raise: see `failed`.

        Raises:
            InputError: The study has a mistake. No site has been asked.
            RefusedError: The caller is not an operator.
            JobError: The study stopped before its first step, as when a site rejects it.

        Example:
            >>> study = client.run_study({"name": "first", "steps": ["tabulate"]})
            >>> [step.state for step in study.steps]
            ['succeeded']
        """
        return self.study(self.start_study(study, restart=restart).id, progress=progress)

    def start_study(self, study: StudySource, *, restart: bool = False) -> Job:
        """Start `run_study` without waiting for the sites. The coordinator runs the steps.

        Args:
            study: The path of a study file, or a dict of what it would hold.
            restart: Run it as a new study, on today's tables, even if it has been run before.

        Returns:
            The study's job, which may be that of an earlier run. Give its `id` to `study`.

        Raises:
            InputError: The study has a mistake. No site has been asked.
            RefusedError: The caller is not an operator.

        Example:
            >>> client.start_study({"name": "first", "steps": ["tabulate"]}).kind
            'study'
        """
        from fedspn._sdk.studying import start_study
        from fedspn.base.study.file import read_study

        return start_study(self, read_study(study), restart=restart)

    def study(self, job_id: str, *, progress: JobProgress | None = None) -> Study:
        """Fetch the results of an earlier study, at no further cost. It waits if need be.

        Args:
            job_id: The id of the study's job, or the start of it.
            progress: Called as for `run_study`.

        Returns:
            The study, as `run_study` returns it.

        Raises:
            NotFoundError: No job has that id, or several do.
            InputError: The job is not a study.
            JobError: The study stopped before its first step.

        Example:
            >>> job = client.start_study({"name": "first", "steps": ["tabulate"]})
            >>> client.study(job.id).name
            'first'
        """
        from fedspn._sdk.studying import gather_study

        return gather_study(self, job_id, progress)

    def export_model(self, name: str, path: str | os.PathLike[str]) -> ModelInfo:
        """Write a model that was trained with an epsilon to a JSON file, for `fedspn.load`.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.
            path: The file to write. One that exists is replaced.

        Returns:
            What is public about the version that was written.

        Raises:
            NotFoundError: There is no such model or version.
            RefusedError: It was trained without noise, a site forbids exports, or the caller may
                not query it.

        Example:
            >>> job = client.train("portable", epsilon=1, components=2)
            >>> client.export_model("portable", "portable.json").privacy["epsilon"]
            1.0
        """
        from fedspn.base.model_file import model_text

        connection, wanted = self._connection, parse_reference(name)

        def attempt() -> ModelInfo:
            model = describe(connection, wanted, context)
            parameters, manifest = exported_parameters(connection, model, context), model.manifest
            write(Path(path), model_text(manifest, parameters))
            return model_record(manifest)

        with self._call_context() as context:
            return context.retrying(attempt)

    def refresh_model(
        self,
        name: str,
        *,
        queriers: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        wait: bool = True,
        progress: JobProgress | None = None,
    ) -> Job:
        """Give the holders on today's roster fresh shares of one version, at today's threshold.

        This also repairs: t + 1 parties with intact shares are enough.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.
            queriers: MEMBER/NAME patterns. The model's sites are asked to let these clients of
                today's members query it, in place of those who may now.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. If it is left out,
                the sites have 14 days to approve.
            compute_limit: Seconds allowed once all sites have approved. By default an hour, unless
                `deadline` is given.
            wait: Whether to wait until the job is over. If not, `watch_job` follows it later.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The job.

        Raises:
            NotFoundError: There is no such model or version.
            InputError: Another job is working on that version.
            RefusedError: The caller is not an operator.
            JobError: Too few shares are intact, or the job failed or was cancelled.

        Example:
            >>> job = client.train("renewed", components=3)
            >>> client.refresh_model("renewed").state
            'succeeded'
        """
        wanted = parse_reference(name)
        request = JobRequest(
            kind=job_pb2.JOB_KIND_STRICT_RESHARE if queriers else job_pb2.JOB_KIND_RESHARE,
            model=wanted.name,
            version=wanted.version or self.model_info(name).version,
            queriers=name_list(queriers, "queriers"),
            purpose=purpose or "",
        )
        job = self._submit(request, deadline, compute_limit)
        return self.watch_job(job.id, progress=progress) if wait else job

    def refresh_versions(
        self,
        name: str,
        versions: Sequence[int] | None = None,
        *,
        restart: bool = False,
        queriers: Names | None = None,
        purpose: str | None = None,
        deadline: float = JOB_SECONDS,
        compute_limit: float | None = None,
        wait: bool = True,
        progress: JobProgress | None = None,
    ) -> Job:
        """Refresh many versions of a model, one after another, under one approval.

        If such a job is unfinished, this follows it. If one failed or was cancelled in the last
        seven days, under today's roster, the versions that it did are left out.

        Args:
            name: The model's name, without a version.
            versions: Their numbers. By default, all.
            restart: Leave out no version, whatever an earlier job did.
            queriers: As for `refresh_model`.
            purpose: Shown to approvers, and kept in the audit log.
            deadline: Seconds from now until the job fails, approvals included. By default, 14 days.
            compute_limit: Seconds allowed for each version. By default an hour, unless `deadline`
                is given.
            wait: Whether to wait until the job is over. If not, `watch_job` follows it later.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The job. Each version also has a job of its own, of the kind "reshare".

        Raises:
            NotFoundError: There is no such model or version.
            InputError: Another job is refreshing other versions of it.
            RefusedError: The caller is not an operator.
            JobError: A version could not be refreshed, though the others were; or the job was
                rejected or cancelled; or a holder must be upgraded first.

        Example:
            >>> jobs = [client.train("aged", components=3) for _ in range(2)]
            >>> client.refresh_versions("aged").state
            'succeeded'
        """
        request = JobRequest(
            kind=job_pb2.JOB_KIND_REFRESHES,
            model=name,
            versions=chosen_versions(self, name, versions),
            restart=restart,
            queriers=name_list(queriers, "queriers"),
            purpose=purpose or "",
        )
        job = self._submit(request, deadline, compute_limit)
        return self.watch_job(job.id, progress=progress) if wait else job

    def list_models(self, *, shares: bool = False) -> list[ModelInfo]:
        """List the federation's models.

        Args:
            shares: Also ask the holders about their shares, and fill in each version's `shares`.

        Returns:
            Every version of every model, by name and then version.

        Raises:
            RefusedError: The caller is neither a client nor an operator.

        Example:
            >>> "m" in [info.name for info in client.list_models()]
            True
        """
        with self._call_context() as context:
            request = pb.ListModelsRequest(shares=shares)
            responses = context.retrying(
                lambda: list(self._connection.stream("coordinator", "ListModels", request, context))
            )
        if not shares:
            return [model_record(response.manifest) for response in responses]
        return [  # a coordinator of release 0.1 or 0.2 must be asked about each
            model_record(each.manifest, dict(sorted(each.shares.items())))
            if each.shares
            else self.model_info(f"{each.manifest.name}@{each.manifest.version}")
            for each in responses
        ]

    def model_info(self, name: str) -> ModelInfo:
        """Look up what is public about a model, and ask its holders about their shares.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.

        Returns:
            The model's description, with `shares` filled in.

        Raises:
            NotFoundError: There is no such model or version.

        Example:
            >>> client.model_info("m").trained_by
            ('a', 'b', 'c')
        """
        wanted = parse_reference(name)
        response = self._coordinator("GetModel", pb.GetModelRequest(model=wanted))
        info = model_record(response.manifest, dict(sorted(response.shares.items())))
        return replace(info, warnings=(*info.warnings, *fallback_warnings(wanted, response)))

    def delete_model(self, name: str) -> dict[str, list[Any]]:
        """Erase a model's shares at every holder. This cannot be undone.

        Args:
            name: `NAME` for every version, or `NAME@VERSION` for one.

        Returns:
            A dict of `versions`, those that were deleted, and `pending`, the sites that are down
            and will erase their shares when they return.

        Raises:
            NotFoundError: There is no such model or version.
            RefusedError: The caller is not an operator, or a site must agree first.

        Example:
            >>> job = client.train("mistake", components=3)
            >>> client.delete_model("mistake")
            {'versions': [1], 'pending': []}
        """
        request = pb.DeleteModelRequest(model=parse_reference(name))
        response = self._coordinator("DeleteModel", request)
        return {"versions": list(response.versions), "pending": list(response.pending)}

    def publish_revocations(self, path: str | os.PathLike[str]) -> None:
        """Hand a member's signed revocation list to the federation, which spreads it.

        Args:
            path: The list, as `fedspn identity revoke` wrote it.

        Raises:
            InputError: The file is not a revocation list signed by a member.
            RefusedError: The federation does not accept it, as when its roster differs.

        Example:
            >>> client.publish_revocations("revoked.crl")
        """
        publish_revocations(self._connection, Path(path), self._timeout)

    def list_jobs(
        self,
        *,
        state: str | None = None,
        kind: str | None = None,
        before: str | None = None,
        limit: int = MOST_LISTED,
    ) -> list[Job]:
        """List jobs, a page at a time.

        Args:
            state: Only jobs that are "pending", "running", "succeeded", "failed" or "cancelled".
            kind: Only jobs of this kind, such as "train", "tabulate" or "reshare".
            before: Only jobs older than the one with this id. For the next page, give the id of
                the last job of this one.
            limit: The most jobs to list, up to 200.

        Returns:
            The jobs, the newest first.

        Raises:
            InputError: There is no such state or kind, or the limit is out of range.
            NotFoundError: No job has the id `before`, or several do.
            RefusedError: The caller is not an operator.

        Example:
            >>> [job.kind for job in client.list_jobs(kind="train", limit=1)]
            ['train']
        """
        request = listing_request(state, kind, before, limit)
        response = self._coordinator("ListJobs", request)
        jobs = response.jobs if response.filtered else filter_here(list(response.jobs), request)
        return [job_record(job) for job in jobs]

    def job_info(self, job_id: str) -> Job:
        """Look up a job as it stands now, however old it is. This does not wait.

        Args:
            job_id: The job's id, or the start of it.

        Returns:
            The job, even if it has failed or was cancelled.

        Raises:
            NotFoundError: No job has that id, or several do.
            RefusedError: The caller is not an operator.

        Example:
            >>> latest = client.list_jobs()[0]
            >>> client.job_info(latest.id[:8]).id == latest.id
            True
        """
        return job_record(self._current(job_id))

    def cancel_job(self, job_id: str) -> Job:
        """Stop a job, and free what it holds at every site.

        Args:
            job_id: The job's id, or the start of it.

        Returns:
            The cancelled job.

        Raises:
            NotFoundError: No job has that id, or several do.
            InputError: The job is over, or every site has already stored its model.

        Example:
            >>> job = client.train("slow", method="joint", iterations=1000, wait=False)
            >>> client.cancel_job(job.id).state
            'cancelled'
        """
        return job_record(self._coordinator("CancelJob", pb.CancelJobRequest(job_id=job_id)).job)

    def watch_job(self, job_id: str, *, progress: JobProgress | None = None) -> Job:
        """Wait for a job, through restarts of the coordinator.

        Each of the job's warnings, and of a model that it trained, is given as a FedSpnWarning.

        Args:
            job_id: The job's id, or the start of it.
            progress: Called with the `Job` each time that it changes.

        Returns:
            The job, once it has succeeded.

        Raises:
            NotFoundError: No job has that id, or several do.
            JobError: The job failed, was rejected by a site, or was cancelled.

        Example:
            >>> job = client.start_tabulation()
            >>> client.watch_job(job.id).state
            'succeeded'
        """
        job = self._watch(job_id, progress)
        if job.request.options.outcome or job.request.kind == training_kind(job.request):
            with suppress(FedSpnError):  # the job has succeeded, even if its model is gone by now
                info = self.model_info(f"{job.request.model}@{job.version}")
                texts = [*info.warnings, *training_warnings(info)]
                self._warn_once(job.request.job_id, texts, stacklevel=3)
        return job_record(job)
