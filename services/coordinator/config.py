"""The coordinator's settings."""

from pydantic import Field

from fedspn.base.document_kinds import Kind
from fedspn.base.files import RelativePath
from services.common.config import ServiceConfig


class CoordinatorConfig(ServiceConfig):
    file_kind = Kind.COORDINATOR
    state: RelativePath
    max_jobs: int = Field(default=8, ge=1)
    """Unfinished jobs at once."""
