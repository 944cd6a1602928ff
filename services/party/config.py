"""A site's settings: the data that it offers, and the terms on which it takes part."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from fedspn.base.document_kinds import Kind
from fedspn.base.files import RelativePath, Settings
from fedspn.base.tables.read.mapping import ColumnMapping
from fedspn.base.tables.row_by_row_settings import RowByRowSettings
from fedspn.base.trust.roster import check_address
from services.common.config import ServiceConfig
from spn.conditions import parse_condition
from spn.limits import MIN_ROWS_PER_COMPONENT

ANY_COHORT = ("*",)
WebhookFormat = Literal["json", "teams", "text"]


class SqlSource(Settings):
    query: str | None = None
    omop: RelativePath | None = None
    """A mapping from the OMOP Common Data Model, in place of a query."""
    url: str | None = Field(default=None, repr=False)
    url_file: RelativePath | None = None
    """Holds the URL, so that a password can stay out of this document."""

    @model_validator(mode="after")
    def _one_url(self) -> Self:
        if (self.url is None) == (self.url_file is None):
            raise ValueError("give either url or url_file")
        if (self.query is None) == (self.omop is None):
            raise ValueError("give either query or omop")
        return self


class DatasetConfig(Settings):
    schema_file: RelativePath = Field(alias="schema")
    file: RelativePath | None = None
    sql: SqlSource | None = None
    sheet: str | None = None
    encoding: str | None = None
    invalid: Literal["refuse", "missing"] = "refuse"
    columns: tuple[str, ...] | None = None
    """The columns that the site offers. The others are not read."""
    require_privacy: bool = False
    mapping: dict[str, ColumnMapping] = Field(default_factory=dict)
    row_by_row: RowByRowSettings = RowByRowSettings()
    """For noisy jobs. Other jobs infer these from the rows."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.sql is None):
            raise ValueError("give either file or sql")
        return self


class Budgets(Settings):
    period_hours: int = Field(default=24, ge=1)
    client_rows: int = Field(default=100_000, ge=0)
    sponsor_rows: int = Field(default=1_000_000, ge=0)
    client_requests_per_minute: int = Field(default=600, ge=0)
    sponsor_requests_per_minute: int = Field(default=3000, ge=0)


class PrivacyPolicy(Settings):
    required: bool = False
    """For every data set. One data set can ask for it with `require_privacy`."""
    max_epsilon: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    total_epsilon: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    """Of all jobs on all data sets, for good. The same patients may be in any of them."""
    max_delta: float = Field(default=1e-5, gt=0, le=1)
    export: bool = True


class Policy(Settings):
    approval: Literal["manual", "automatic"] = "manual"
    trainers: tuple[str, ...] = ("*",)
    queriers: tuple[str, ...] = ("*",)
    min_threshold: int = Field(default=1, ge=1)
    holders: tuple[str, ...] = ("*",)
    """Patterns for the members that may hold shares of this site's data."""
    min_sites: int = Field(default=3, ge=1)
    """This one included."""
    min_rows: int = Field(default=50, ge=1)
    """Of this site's whole table, and of a job's cohort over all sites together."""
    min_rows_per_component: int = Field(default=MIN_ROWS_PER_COMPONENT, ge=1)
    deletion: Literal["automatic", "manual"] = "automatic"
    cohorts: tuple[tuple[str, ...], ...] = ()
    """The cohorts that automatic approval covers in jobs without noise. Each is a condition or a
    list of conditions. "*" covers all, and also validations at times that are no bin edge."""
    exact: Literal["manual", "automatic"] = "manual"
    """Whether automatic approval covers jobs that open exact results."""
    by_site: Literal["manual", "automatic"] = "manual"
    """Whether automatic approval covers validations that open this site's own figures."""
    budgets: Budgets = Budgets()
    privacy: PrivacyPolicy = PrivacyPolicy()

    @field_validator("cohorts", mode="before")
    @classmethod
    def _each_as_a_list(cls, cohorts: object) -> object:
        if not isinstance(cohorts, list | tuple):
            return cohorts
        return [[each] if isinstance(each, str) else each for each in cohorts]

    @field_validator("cohorts")
    @classmethod
    def _check_conditions(cls, cohorts: tuple[tuple[str, ...], ...]) -> object:
        for conditions in cohorts:
            if conditions != ANY_COHORT:
                for text in conditions:
                    parse_condition(text)
        return cohorts


class Mail(Settings):
    server: str
    """HOST:PORT."""
    sender: str
    to: tuple[str, ...] = Field(min_length=1)
    starttls: bool = True
    implicit_tls: bool | None = None
    """TLS from the first byte, in place of STARTTLS. By default, on port 465."""
    helo: str | None = Field(default=None, pattern=r"^[!-~]+$")
    """The name to greet the server with. By default this machine's full name, or its address."""
    username: str | None = None
    password_file: RelativePath | None = None

    _check_server = field_validator("server")(check_address)

    @property
    def encrypted_from_start(self) -> bool:
        return self.server.endswith(":465") if self.implicit_tls is None else self.implicit_tls

    @model_validator(mode="after")
    def _login(self) -> Self:
        encrypted = self.starttls or self.encrypted_from_start
        if bool(self.username) != bool(self.password_file) or (self.username and not encrypted):
            raise ValueError("a login needs username, password_file and starttls")
        return self


class Notify(Settings):
    """How the approver hears that a job waits."""

    webhook: str | None = Field(default=None, pattern="^https?://", repr=False)
    webhook_file: RelativePath | None = None
    """Holds the URL, as many have a secret in them."""
    webhook_format: WebhookFormat | None = None
    """By default `teams` for Microsoft's Workflows, `text` for Google Chat, and else `json`."""
    webhook_direct: bool = False
    """Reach the webhook without the proxy, as it is inside this network."""
    ca: RelativePath | None = None
    """The CA of the webhook or the mail server, if the system does not trust it."""
    email: Mail | None = None
    console_url: str | None = None


class PartyConfig(ServiceConfig):
    file_kind = Kind.PARTY
    state: RelativePath
    datasets: dict[str, DatasetConfig] = Field(default_factory=dict)
    policy: Policy = Policy()
    notify: Notify = Notify()
    max_query_batches: int = Field(default=12, ge=1)
    """Full batches in progress at once. A small batch counts as a quarter or more."""

    @property
    def certificate_files(self) -> dict[str, Path | None]:
        return super().certificate_files | {"notify.ca": self.notify.ca}
