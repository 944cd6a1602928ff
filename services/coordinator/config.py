"""The coordinator's settings."""

from pydantic import Field

from fedspn.base.files import RelativePath
from services.common.config import ServiceConfig


class CoordinatorConfig(ServiceConfig):
    state: RelativePath
    max_jobs: int = Field(default=8, ge=1)
    """Unfinished jobs at once."""
